"""The order in which residents choose."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

_BITS = 11
_BUCKETS = 2**_BITS


@kernel
def rank_residents(
    covariates: Floats, coefficients: Floats, spread: Floats, shocks: Floats
) -> Ints:
    """(draws, residents): residents by falling human capital (equation 3), ties by index.

    Two radix passes sort on 22 bits of the value, and an insertion pass settles the few residents
    that those bits do not separate. The order is exact, and comes faster than from NumPy's sort.

    Args:
        covariates: (terms, residents).
        coefficients: (terms,).
        spread: (residents,), the standard deviation of each one's unobservable.
        shocks: (draws, residents), standard normal.
    """
    draws, residents = shocks.shape
    mean = np.zeros(residents)
    for term in range(len(coefficients)):
        for i in range(residents):
            mean[i] += coefficients[term] * covariates[term, i]
    # Values beyond this range share a key, and the insertion pass orders them.
    top, bottom = np.max(mean + 5 * spread), np.min(mean - 5 * spread)
    last_key = _BUCKETS**2 - 1.0
    scale = last_key / (top - bottom) if top > bottom else 0.0

    value = np.empty(residents)
    keys = np.empty(residents, np.uint32)
    halfway = np.empty(residents, np.uint32)
    low, high = np.empty(_BUCKETS, np.uint32), np.empty(_BUCKETS, np.uint32)
    rankings = np.empty((draws, residents), np.uint32)
    for draw in range(draws):
        for i in range(residents):
            value[i] = mean[i] + spread[i] * shocks[draw, i]
            depth = (top - value[i]) * scale
            keys[i] = np.int32(min(depth, last_key) if depth > 0 else 0.0)
        low[:] = 0
        high[:] = 0
        for key in keys:
            low[key & (_BUCKETS - 1)] += 1
            high[key >> _BITS] += 1
        below_low = below_high = 0
        for bucket in range(_BUCKETS):
            low[bucket], below_low = below_low, below_low + low[bucket]
            high[bucket], below_high = below_high, below_high + high[bucket]
        ranking = rankings[draw]
        for i in range(residents):
            bucket = keys[i] & (_BUCKETS - 1)
            halfway[low[bucket]] = i
            low[bucket] += 1
        for who in halfway:
            bucket = keys[who] >> _BITS
            ranking[high[bucket]] = who
            high[bucket] += 1
        for rank in range(1, residents):
            who, place = ranking[rank], rank
            while place > 0 and value[ranking[place - 1]] < value[who]:
                ranking[place] = ranking[place - 1]
                place -= 1
            ranking[place] = who
    return rankings
