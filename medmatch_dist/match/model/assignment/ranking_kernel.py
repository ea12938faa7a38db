"""The order in which residents choose: by human capital, highest first."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

_BITS = 11  # in one digit of the radix sort
_BUCKETS = 2**_BITS


@kernel
def rank_residents(x: Floats, alpha: Floats, sigma: Floats, epsilon: Floats) -> Ints:
    """Sort the residents by human capital (equation 3), once for each draw.

        h[i] = sum_t alpha[t] * x[t, i] + sigma[i] * epsilon[draw, i]

    Each h is turned into a 22-bit integer key, which grows as h falls. A radix sort orders the keys
    in two passes, by their low and then their high 11 bits. An insertion sort on h itself then
    orders the few residents who share a key. The order is exact, and comes faster than NumPy's.

    Args:
        x: (terms, residents), the human-capital terms.
        alpha: (terms,), their coefficients.
        sigma: (residents,), the standard deviation of each resident's unobservable.
        epsilon: (draws, residents), standard normal.

    Returns:
        (draws, residents): the residents' indices, highest h first. Ties go to the lower index.
    """
    draws, residents = epsilon.shape
    mean = np.zeros(residents)
    for term in range(len(alpha)):
        for i in range(residents):
            mean[i] += alpha[term] * x[term, i]
    # Values beyond this range share a key, and the insertion sort orders them.
    top, bottom = -np.inf, np.inf
    for i in range(residents):
        top, bottom = max(top, mean[i] + 5 * sigma[i]), min(bottom, mean[i] - 5 * sigma[i])
    last_key = _BUCKETS**2 - 1.0
    scale = last_key / (top - bottom) if top > bottom else 0.0

    h = np.empty(residents)
    keys = np.empty(residents, np.uint32)
    by_low_digit = np.empty(residents, np.uint32)
    low, high = np.empty(_BUCKETS, np.uint32), np.empty(_BUCKETS, np.uint32)
    rankings = np.empty((draws, residents), np.uint32)
    for draw in range(draws):
        for i in range(residents):
            h[i] = mean[i] + sigma[i] * epsilon[draw, i]
            scaled_gap = (top - h[i]) * scale
            keys[i] = np.int32(min(scaled_gap, last_key) if scaled_gap > 0 else 0.0)
        # Count the keys with each low and each high digit, and turn the counts into the
        # position at which each digit's residents start.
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
            by_low_digit[low[bucket]] = i
            low[bucket] += 1
        for resident in by_low_digit:
            bucket = keys[resident] >> _BITS
            ranking[high[bucket]] = resident
            high[bucket] += 1
        for rank in range(1, residents):  # the insertion sort
            resident, position = ranking[rank], rank
            while position > 0 and h[ranking[position - 1]] < h[resident]:
                ranking[position] = ranking[position - 1]
                position -= 1
            ranking[position] = resident
    return rankings
