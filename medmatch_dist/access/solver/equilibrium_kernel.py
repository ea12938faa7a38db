"""Compiled solvers of the equilibrium conditions, the paper's equations 8 to 10.

One side of the market is the rows i, with n[i] members each, and the other is the columns j, with
m[j]. a[i, j] and b[i, j] are the exponentials of the row's and the column's utility of a match. The
unknowns are the numbers left unmatched, u[i] and v[j], which solve

    u[i] + sum over j of min(u[i] a[i, j], v[j] b[i, j]) = n[i]
    v[j] + sum over i of min(u[i] a[i, j], v[j] b[i, j]) = m[j]

The minimum is the pair's number of matches. The row wants u a of them and the column v b, and the
side that wants more waits. Once it is known who waits in each pair, the equations are linear.

The linear systems have one unknown for each column, so the columns should be the smaller side.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import summing_entry_point, summing_kernel

_TOLERANCE = 1e-12  # the error allowed in a column's equation, relative to its m
_NEWTON_ROUNDS = 25


@summing_kernel
def _solve_row(
    a: Floats, b: Floats, i: int, v: Floats, n: float, guess: float, lower_bound: float
) -> tuple[float, bool]:
    """The u that solves row i's equation for given `v`, and whether it then waits for any match.

    The equation is ``u + sum(min(u a, v b)) = n``. Its left side is concave and piecewise linear in
    u. So the root of any tangent is a lower bound, and Newton's method rises from it to the
    solution. The result is at least `lower_bound`.
    """
    u, is_bound = max(guess, lower_bound), False
    while True:
        slope, rest = 1.0, 0.0
        for j in range(len(v)):
            odds, offered = a[i, j], v[j] * b[i, j]
            column_waits = u * odds < offered
            slope += odds if column_waits else 0.0
            rest += 0.0 if column_waits else offered
        root = max((n - rest) / slope, lower_bound)
        if root == u or (is_bound and not root > u):
            return u, rest > 0
        u, is_bound = root, True


@summing_kernel
def _excess(a: Floats, b: Floats, m: Floats, u: Floats, v: Floats) -> Floats:
    """The left side of each column's equation less its right side."""
    used = v.copy()
    for i in range(len(u)):
        for j in range(len(v)):
            used[j] += min(u[i] * a[i, j], v[j] * b[i, j])
    return used - m


@summing_kernel
def _newton_step(a: Floats, b: Floats, u: Floats, v: Floats, excess: Floats, rows: Ints) -> Floats:
    """The fall in `v` that would remove `excess` if the same side kept waiting in every pair.

    This is the linear system of appendix G.1. After u is eliminated, it is ``(D - flow) fall =
    excess``, where D is diagonal, `flow` is not negative, and the columns of ``D - flow`` sum to
    `slack`. `rows` must list every row that waits for some match. The others add nothing.
    """
    columns, mixed_rows = len(v), 0
    shares, offers = np.empty((len(rows), columns)), np.empty((len(rows), columns))
    slack = np.ones(columns)
    for i in rows:
        chosen, offered, unmatched = 0.0, 0.0, u[i]
        for j in range(columns):
            own, other = a[i, j], b[i, j]
            column_waits = unmatched * own < v[j] * other
            share, offer = (own if column_waits else 0.0), (0.0 if column_waits else other)
            shares[mixed_rows, j], offers[mixed_rows, j] = share, offer
            chosen += share
            offered += offer
        scale = 1 / (1 + chosen)
        for j in range(columns):
            shares[mixed_rows, j] *= scale
            slack[j] += offers[mixed_rows, j] * scale
        # A row adds to `flow` only if it waits in some pairs and not in others.
        mixed_rows += chosen > 0 and offered > 0
    flow = (
        shares[:mixed_rows].T @ offers[:mixed_rows] if mixed_rows else np.zeros((columns, columns))
    )
    return _eliminate(flow, slack, excess.copy())


@summing_kernel
def _eliminate(flow: Floats, slack: Floats, right: Floats) -> Floats:
    """Solve ``(D - flow) x = right``, where D is the diagonal that makes columns sum to `slack`.

    This is Grassmann, Taksar and Heyman's form of Gaussian elimination. It finds each pivot by
    adding, never by subtracting, so it stays accurate when the matrix is nearly singular. It
    overwrites its arguments.
    """
    size = len(right)
    pivots, end = np.empty(size), np.uint64(size)  # unsigned positions let the loops use vectors
    # Pivots come in blocks of four. Each first changes only its block's rows and columns. The rest
    # of the matrix then takes the whole block's changes in one pass, which is faster than four.
    for first in range(0, size, 4):
        stop = np.uint64(min(first + 4, size))
        for p in range(np.uint64(first), stop):
            pivot, after = slack[p], p + np.uint64(1)
            for j in range(after, end):
                pivot += flow[j, p]
            pivots[p], inverse, carried = pivot, 1 / pivot, right[p]
            for j in range(after, end):
                flow[j, p] *= inverse
                right[j] += flow[j, p] * carried
            for j in range(after, stop):
                factor, above = flow[j, p], flow[p, j]
                for k in range(after, end):
                    flow[j, k] += factor * flow[p, k]
                for k in range(stop, end):
                    flow[k, j] += flow[k, p] * above
            factor = slack[p] / pivot
            for k in range(after, end):
                slack[k] += factor * flow[p, k]
        for j in range(stop, end):
            w, x, y, z = flow[j, first], flow[j, first + 1], flow[j, first + 2], flow[j, first + 3]
            for k in range(stop, end):
                flow[j, k] += (w * flow[first, k] + x * flow[first + 1, k]) + (
                    y * flow[first + 2, k] + z * flow[first + 3, k]
                )
    for p in range(size - 1, -1, -1):
        total, pivot_row, row = right[p], flow[p, p + 1 :], right[p + 1 :]
        for k in range(len(pivot_row)):
            total += pivot_row[k] * row[k]
        right[p] = total / pivots[p]
    return right


@summing_kernel
def _unmatched_without_waiting(odds: Floats, margins: Floats) -> Floats:
    """Each row's ``n / (1 + sum(a))``, which is its u if it never waits and so a lower bound."""
    lower_bound = np.empty(len(margins))
    for i in range(len(margins)):
        total = 1.0
        for j in range(odds.shape[1]):
            total += odds[i, j]
        lower_bound[i] = margins[i] / total
    return lower_bound


@summing_kernel
def _solve_column(a: Floats, b: Floats, u: Floats, j: int, m: float, guess: float) -> float:
    """The v that solves the equation of column `j`, for given `u`."""
    own, other = b[:, j].copy().reshape(1, -1), a[:, j].copy().reshape(1, -1)
    return _solve_row(own, other, 0, u, m, guess, m / (1 + own.sum()))[0]


@summing_entry_point
def newton_search(a: Floats, b: Floats, n: Floats, m: Floats, u: Floats, v: Floats) -> bool:
    """Newton's method, which is fast from any start but can cycle.

    It starts from `u` and `v`, overwrites them, and returns whether they solve the equations.
    """
    lower_bound, waiting = _unmatched_without_waiting(a, n), np.empty(len(n), dtype=np.int64)
    for _ in range(_NEWTON_ROUNDS):
        used, count = v.copy(), 0
        for i in range(len(n)):
            unmatched, waits = _solve_row(a, b, i, v, n[i], u[i], lower_bound[i])
            u[i], waiting[count] = unmatched, i
            count += waits
            for j in range(len(m)):  # this is `_excess`, while the row is in the processor's cache
                used[j] += min(unmatched * a[i, j], v[j] * b[i, j])
        excess = used - m
        if (np.abs(excess) <= _TOLERANCE * m).all():
            return True
        fall = _newton_step(a, b, u, v, excess, waiting[:count])
        for j in range(len(m)):
            if fall[j] < 0.99 * v[j]:
                v[j] = min(v[j] - fall[j], m[j])
            else:  # the step would leave `v` near or below 0
                v[j] = _solve_column(a, b, u, j, m[j], v[j])
    return False


@summing_entry_point
def monotone_search(
    a: Floats, b: Floats, n: Floats, m: Floats, u: Floats, v: Floats, rounds: int
) -> bool:
    """A slower method that always converges. It returns whether `rounds` were enough.

    It starts from `u` of 0 and `v` of `m`, or from where an earlier call stopped, and overwrites
    them. A round solves the rows' and the columns' equations in turn (equations 14 and 15), which
    alone can be extremely slow. It then takes Newton's step as far as the first pair in which the
    waiting side switches. `u` only rises and `v` only falls, so no pair switches twice, and there
    are at most as many rounds as pairs.
    """
    lower_bound, is_underused = _unmatched_without_waiting(a, n), np.zeros(len(m), dtype=np.bool_)
    for _ in range(rounds):
        for half in range(2):
            for i in range(len(n)):
                u[i] = _solve_row(a, b, i, v, n[i], u[i], max(lower_bound[i], u[i]))[0]
            if half == 0:
                for j in range(len(m)):
                    root = _solve_column(a, b, u, j, m[j], v[j])
                    v[j] = root if is_underused[j] else min(v[j], root)
        excess = _excess(a, b, m, u, v)
        # Rounding in a long step can leave a `v` too low. Only then may it rise again.
        is_underused = excess < -_TOLERANCE * m
        if (np.abs(excess) <= _TOLERANCE * m).all():
            return True
        _step_to_first_switch(a, b, u, v, np.where(excess > _TOLERANCE / 4 * m, excess, 0.0))
    return False


@summing_kernel
def _step_to_first_switch(a: Floats, b: Floats, u: Floats, v: Floats, excess: Floats) -> None:
    """Move `u` and `v` along Newton's step, until the waiting side switches in some pair."""
    fall, length, switching = _newton_step(a, b, u, v, excess, np.arange(len(u))), 1.0, -1
    column_waits, rise = u.reshape(-1, 1) * a < v * b, np.empty(len(u))
    for i in range(len(u)):
        rise[i] = (~column_waits[i] * b[i] * fall).sum() / (1 + (column_waits[i] * a[i]).sum())
        for j in range(len(v)):
            closing = rise[i] * a[i, j] + fall[j] * b[i, j]
            gap = v[j] * b[i, j] - u[i] * a[i, j]
            if column_waits[i, j] and a[i, j] > 0 and gap < length * closing:
                length, switching = gap / closing, j
    u += length * rise
    for j in range(len(v)):
        # Subtraction would lose all the digits of a `v` that falls by twenty orders of magnitude.
        # So it is kept at or above `lowest`, where the first of its pairs would switch.
        lowest = 0.0
        for i in range(len(u)):
            if column_waits[i, j]:
                lowest = max(lowest, u[i] * a[i, j] / b[i, j])
        stepped = lowest * (1 - 1e-15) if j == switching else max(v[j] - length * fall[j], lowest)
        v[j] = min(v[j], max(stepped, 1e-16 * v[j] * (lowest == 0)))
