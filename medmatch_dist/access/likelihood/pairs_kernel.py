"""Compiled loops over one market's pairs, each of which would take NumPy several passes.

The notation is that of `log_likelihood`. `cells` are flat positions in a matrix of types by
physicians, in rising order, and `X` has the matches in them. `in_a` marks the pairs in which
patients do not wait.
"""

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.runtime.jit import kernel, summing_entry_point


@kernel
def log_matches(cells: Ints, log_a: Floats, log_b: Floats, log_u: Floats, log_v: Floats) -> Floats:
    """The log of mu in the cells, from the two utilities in them."""
    logs, i, columns = np.empty(len(cells)), 0, len(log_v)
    for k in range(len(cells)):
        while cells[k] >= (i + 1) * columns:
            i += 1
        logs[k] = np.minimum(log_u[i] + log_a[k], log_v[cells[k] - i * columns] + log_b[k])
    return logs


@summing_entry_point
def split_matches(
    a: Floats, b: Floats, u: Floats, v: Floats
) -> tuple[Floats, Floats, Flags, Floats, Floats]:
    """mu_a, mu_b, `in_a`, and the sums of mu_a for each type and of mu_b for each physician."""
    mu_a, mu_b, in_a = np.empty(a.shape), np.empty(a.shape), np.empty(a.shape, dtype=np.bool_)
    by_type, by_physician = np.empty(len(u)), np.zeros(len(v))
    for i in range(len(u)):
        unmatched, total = u[i], 0.0
        for j in range(len(v)):
            wanted, offered = unmatched * a[i, j], v[j] * b[i, j]
            is_in_a = wanted < offered
            mu_a[i, j] = wanted if is_in_a else 0.0
            mu_b[i, j] = 0.0 if is_in_a else offered
            in_a[i, j] = is_in_a
        for j in range(len(v)):
            total += mu_a[i, j]
            by_physician[j] += mu_b[i, j]
        by_type[i] = total
    return mu_a, mu_b, in_a, by_type, by_physician


@kernel
def observed_totals(cells: Ints, X: Floats, in_a: Flags) -> tuple[Floats, Floats]:
    """The sums of X_a for each type, and of X_b for each physician."""
    rows, columns = in_a.shape
    by_type, by_physician, i = np.zeros(rows), np.zeros(columns), 0
    for k in range(len(cells)):
        while cells[k] >= (i + 1) * columns:
            i += 1
        j = cells[k] - i * columns
        if in_a[i, j]:
            by_type[i] += X[k]
        else:
            by_physician[j] += X[k]
    return by_type, by_physician


@kernel
def score_weights(
    cells: Ints, X: Floats, in_a: Flags, side: bool, mu: Floats, p: Floats, q: Floats
) -> Floats:
    """``2 X - (p + q) mu`` where `in_a` equals `side`. Elsewhere `mu` is 0, and so is this."""
    weights = np.empty(mu.shape)
    for i in range(len(p)):
        of_type = p[i]
        for j in range(len(q)):
            weights[i, j] = -(of_type + q[j]) * mu[i, j]
    flat, flags = weights.ravel(), in_a.ravel()
    for k in range(len(cells)):
        if flags[cells[k]] == side:
            flat[cells[k]] += 2 * X[k]
    return weights


def compile_pairs() -> None:
    """Compile the kernels now, so that the workers do not each have to."""
    cells, one = np.zeros(1, dtype=np.int64), np.ones(1)
    log_matches(cells, one, one, one, one)
    mu, _, in_a, _, _ = split_matches(np.ones((1, 1)), np.ones((1, 1)), one, one)
    observed_totals(cells, one, in_a)
    score_weights(cells, one, in_a, True, mu, one, one)
