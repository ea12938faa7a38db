"""Compiled sums of a utility's terms over one market's pairs.

An array of all pairs by all terms would be too large, so none is made. Term t in pair (i, j) is

    patient[i, t] * physician[k, j] * pairs[g, i, j],  with k = profile[t] and g = pair_of[k].

The last two factors together are the term's *profile*, and many terms share one. A `g` of
`NO_PAIR` means that the last factor is 1. Each kernel works on one type at a time, whose numbers
stay in the processor's cache. It skips a type whose weights are all 0, as most are on the side that
seldom waits.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.access.likelihood import odds_kernel
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import summing_entry_point, summing_kernel

NO_PAIR = -1


class Factors(NamedTuple):
    """The arrays in the formula above. Every sum takes them first, in this order."""

    patient: Floats
    physician: Floats
    pairs: Floats
    profile: Ints
    pair_of: Ints


@summing_entry_point
def utility(
    patient: Floats, physician: Floats, pairs: Floats, profile: Ints, pair_of: Ints, beta: Floats
) -> Floats:
    """The sum of the terms times `beta`, as (types, physicians)."""
    rows, columns = len(patient), physician.shape[1]
    total, scales = np.empty((rows, columns)), np.empty(len(pair_of))
    for i in range(rows):
        scales[:] = 0.0
        for t in range(len(profile)):
            scales[profile[t]] += patient[i, t] * beta[t]
        for j in range(columns):
            total[i, j] = 0.0
        for k in range(len(pair_of)):
            scale, g = scales[k], pair_of[k]
            if g == NO_PAIR:
                for j in range(columns):
                    total[i, j] += scale * physician[k, j]
            else:
                for j in range(columns):
                    total[i, j] += scale * physician[k, j] * pairs[g, i, j]
    return total


@summing_entry_point
def by_type(
    patient: Floats, physician: Floats, pairs: Floats, profile: Ints, pair_of: Ints, weights: Floats
) -> Floats:
    """The weighted sums of each term over physicians, as (types, terms)."""
    rows, columns = weights.shape
    sums, of_profiles = np.zeros(patient.shape), np.empty(len(pair_of))
    for i in range(rows):
        if _is_empty(weights, i):
            continue
        for k in range(len(pair_of)):
            total, g = 0.0, pair_of[k]
            if g == NO_PAIR:
                for j in range(columns):
                    total += weights[i, j] * physician[k, j]
            else:
                for j in range(columns):
                    total += weights[i, j] * physician[k, j] * pairs[g, i, j]
            of_profiles[k] = total
        for t in range(len(profile)):
            sums[i, t] = patient[i, t] * of_profiles[profile[t]]
    return sums


@summing_entry_point
def by_physician(
    patient: Floats, physician: Floats, pairs: Floats, profile: Ints, pair_of: Ints, weights: Floats
) -> Floats:
    """The weighted sums of each term over types, as (terms, physicians)."""
    rows, columns = weights.shape
    sums = np.zeros((len(profile), columns))
    for i in range(rows):
        if _is_empty(weights, i):
            continue
        for t in range(len(profile)):
            scale, g = patient[i, t], pair_of[profile[t]]
            if scale == 0:
                continue
            if g == NO_PAIR:
                for j in range(columns):
                    sums[t, j] += scale * weights[i, j]
            else:
                for j in range(columns):
                    sums[t, j] += scale * weights[i, j] * pairs[g, i, j]
    for t in range(len(profile)):
        for j in range(columns):
            sums[t, j] *= physician[profile[t], j]
    return sums


@summing_entry_point
def products(
    patient: Floats, physician: Floats, pairs: Floats, profile: Ints, pair_of: Ints, weights: Floats
) -> Floats:
    """The weighted sum over pairs of the product of any two terms, as (terms, terms)."""
    (rows, columns), terms, profiles = weights.shape, len(profile), len(pair_of)
    sums, of_profiles = np.zeros((terms, terms)), np.empty((profiles, profiles))
    plain, weighted, used = physician.copy(), np.empty(physician.shape), np.empty(terms, np.uint64)
    transposed, position = plain.T, profile.astype(np.uint64)
    for i in range(rows):
        if _is_empty(weights, i):
            continue
        for k in range(profiles):
            g = pair_of[k]
            if g != NO_PAIR:
                for j in range(columns):
                    plain[k, j] = physician[k, j] * pairs[g, i, j]
            for j in range(columns):
                weighted[k, j] = plain[k, j] * weights[i, j]
        np.dot(weighted, transposed, of_profiles)
        count = 0  # of the terms that are not 0 for this type, as most indicators are
        for t in range(terms):
            used[count] = t
            count += patient[i, t] != 0
        for last in range(count):
            s = used[last]
            scale, k = patient[i, s], position[s]
            for earlier in range(last + 1):
                r = used[earlier]
                sums[s, r] += scale * patient[i, r] * of_profiles[k, position[r]]
    for t in range(terms):
        for other in range(t):
            sums[other, t] = sums[t, other]
    return sums


def compile_terms() -> None:
    """Compile the kernels now, so that the workers do not each have to."""
    one, first = np.ones((1, 1)), np.zeros(1, dtype=np.int64)
    factors = Factors(one, one, np.ones((1, 1, 1)), first, first)
    odds_kernel.odds(utility(*factors, one[0])[0], np.ones(1, dtype=bool), 1.0)
    for sums in by_type, by_physician, products:
        sums(*factors, one)


@summing_kernel
def _is_empty(weights: Floats, i: int) -> bool:
    if weights.shape[1] and weights[i, 0] != 0:
        return False
    count = 0
    for j in range(weights.shape[1]):
        count += weights[i, j] != 0
    return count == 0
