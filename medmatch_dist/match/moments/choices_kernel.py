"""The moments beyond the paper's, for pair covariates, an outside option and idiosyncratic tastes.

The paper's moments can hardly tell an idiosyncratic taste from unobserved human capital, as both
mix strong and weak residents in one program. Three things do tell them apart:

* Skewness. With tastes, a program's residents are a cut-off plus a tail of better ones who chose it
  by taste. Unobserved human capital spreads them symmetrically.
* Crowding. Without tastes, everyone from elsewhere takes the one best open program, so other
  programs fill with locals. With tastes, locals are spread evenly over programs.
* Empty seats. Without tastes they gather in the worst programs, and with tastes they scatter.

Resident i has an index x[i] (see `data/indices.py`). Her program j has quality q[j], c[j] seats and
n[j] residents, whose mean index is m[j], and d = x[i] - m[j]. For each same() or pair term, v is
its value at her match, and w is v less its mean in the data. `MARKET_MOMENTS` and `TERM_MOMENTS`
list the sums, which run over the matched residents, or over the programs where marked.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

MARKET_MOMENTS = {  # each with the block of parameters that it is used for
    "sorting:matched": "outside",  # 1
    "sorting:resident_mean(index^2)": "outside",  # x^2
    "within:index^3": "idiosyncratic_sd",  # d^3
    "within:index^2 x quality": "idiosyncratic_sd",  # d^2 q
    "within:index^2 x mean(index)": "idiosyncratic_sd",  # d^2 m
    "sorting:index x empty_share": "idiosyncratic_sd",  # x (1 - n / c)
    "sorting:partly_filled": "idiosyncratic_sd",  # sqrt(n (c - n)), over programs
    "sorting:log1p(residents)": "idiosyncratic_sd",  # log(1 + n), over programs
}
TERM_MOMENTS = (
    "sorting:{}",  # v
    "sorting:{}^2",  # w^2
    "peer:{}",  # w times her peers' mean of w
    "sorting:{} x mean(index)",  # w m
    "sorting:{} x mean(index)^2",  # w m^2
)
_BY_MARKET, _BY_TERM = len(MARKET_MOMENTS), len(TERM_MOMENTS)


@kernel
def choice_sums(
    assignment: Ints,
    capacity: Ints,
    index: Floats,
    quality: Floats,
    log1p: Floats,
    centres: Floats,
    resident_values: Floats,
    program_values: Floats,
    resident_keys: Ints,
    program_keys: Ints,
    pair_values: Floats,
    resident_starts: Ints,
    program_columns: Ints,
) -> Floats:
    """Return `MARKET_MOMENTS`, and then `TERM_MOMENTS` for each term, summed over the draws too.

    Args:
        assignment: (draws, residents), the index of each resident's program, or -1.
        capacity: (programs,).
        index: (residents,), x.
        quality: (programs,), q.
        log1p: log(1 + n), for n from 0 to the number of residents.
        centres: (terms,), what is subtracted from v to give w.
        resident_values, program_values, resident_keys, program_keys: As in `Market`.
        pair_values: All the terms' pair covariates in one vector. Term t has the covariate
            ``pair_values[resident_starts[t, i] + program_columns[t, j]]``.
    """
    draws, residents = assignment.shape
    programs, terms = len(capacity), len(centres)
    sums = np.zeros(_BY_MARKET + terms * _BY_TERM)
    # Each program's sums of 1, x, x^2, x^3, w and w^2. The last row collects the unmatched.
    totals = np.empty((programs + 1, 6))
    row_of = np.empty(residents, np.uint32)  # unsigned indices need no check for a negative one
    for draw in range(draws):
        for j in range(programs + 1):
            for k in range(4):
                totals[j, k] = 0.0
        for i in range(residents):
            row_of[i] = assignment[draw, i] if assignment[draw, i] >= 0 else programs
        for i in range(residents):
            j, x = row_of[i], index[i]
            totals[j, 0] += 1.0
            totals[j, 1] += x
            totals[j, 2] += x * x
            totals[j, 3] += x * x * x
        for j in range(programs):
            n, first, second, third = totals[j, 0], totals[j, 1], totals[j, 2], totals[j, 3]
            if n > 0:
                m, empty = first / n, max(capacity[j] - n, 0.0)
                squares = second - first * m
                sums[0] += n
                sums[1] += second
                sums[2] += third - 3 * m * second + 2 * first * m * m
                sums[3] += squares * quality[j]
                sums[4] += squares * m
                sums[5] += first * empty / (n + empty)
                sums[6] += np.sqrt(n * empty)
                sums[7] += log1p[int(n)]
        for t in range(terms):
            for j in range(programs):
                totals[j, 4] = totals[j, 5] = 0.0
            centre, starts, columns = centres[t], resident_starts[t], program_columns[t]
            her_keys, her_values = resident_keys[t], resident_values[t]
            its_keys, its_values = program_keys[t], program_values[t]
            for i in range(residents):
                own = row_of[i]
                if own < programs:
                    same = np.float64(her_keys[i] == its_keys[own])
                    pair = pair_values[np.uint64(starts[i] + columns[own])]
                    w = same * her_values[i] * its_values[own] * pair - centre
                    totals[own, 4] += w
                    totals[own, 5] += w * w
            start = _BY_MARKET + t * _BY_TERM
            for j in range(programs):
                n, first, second = totals[j, 0], totals[j, 4], totals[j, 5]
                m = totals[j, 1] / max(n, 1.0)
                sums[start] += first + n * centres[t]
                sums[start + 1] += second
                sums[start + 2] += (first * first - second) / (n - 1) if n > 1 else 0.0
                sums[start + 3] += first * m
                sums[start + 4] += first * m * m
    return sums
