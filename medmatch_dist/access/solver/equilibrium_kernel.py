"""Equations 8 to 10, for the unmatched on each side.

``a`` and ``b`` are (rows, columns): the exponentials of the two sides' utilities. ``n`` and ``m``
are the margins, and ``u`` and ``v`` the unmatched. A pair has ``min(u a, v b)`` matches. The linear
systems are as large as the number of columns, so those should be the smaller side.
"""

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.jit import summing_kernel

_TOLERANCE = 1e-12  # of a margin
_ROUNDS = 25


@summing_kernel
def _solve_row(a: Floats, b: Floats, v: Floats, n: float, guess: float, least: float) -> float:
    """The root of ``u + sum(min(u a, v b)) = n``, or `least` if that is more.

    The left side is concave and piecewise linear, so every tangent's root is a lower bound.
    """
    u, is_bound = max(guess, least), False
    while True:
        slope, rest = 1.0, 0.0
        for j in range(len(a)):
            offered = v[j] * b[j]
            chooses = u * a[j] < offered
            slope += a[j] if chooses else 0.0
            rest += 0.0 if chooses else offered
        root = max((n - rest) / slope, least)
        if root == u or (is_bound and not root > u):
            return u
        u, is_bound = root, True


@summing_kernel
def _excess(a: Floats, b: Floats, m: Floats, u: Floats, v: Floats) -> Floats:
    """By column: places used, less capacity."""
    used = v.copy()
    for i in range(len(u)):
        for j in range(len(v)):
            used[j] += min(u[i] * a[i, j], v[j] * b[i, j])
    return used - m


@summing_kernel
def _newton_step(a: Floats, b: Floats, u: Floats, v: Floats, excess: Floats) -> Floats:
    """The fall in `v` that would remove `excess` if every pair kept its waiting side (G.1).

    With the rows eliminated the matrix is a diagonal less `flow`, and its columns sum to `slack`.
    """
    rows, columns = a.shape
    shares, offers, slack = np.empty((rows, columns)), np.empty((rows, columns)), np.ones(columns)
    mixed = 0
    for i in range(rows):
        chosen, offered = 0.0, 0.0
        share, offer = shares[mixed], offers[mixed]
        for j in range(columns):
            chooses = u[i] * a[i, j] < v[j] * b[i, j]
            share[j], offer[j] = (a[i, j] if chooses else 0.0), (0.0 if chooses else b[i, j])
            chosen += share[j]
            offered += offer[j]
        scale = 1 / (1 + chosen)
        for j in range(columns):
            share[j] *= scale
            slack[j] += offer[j] * scale
        mixed += chosen > 0 and offered > 0
    flow = shares[:mixed].T @ offers[:mixed] if mixed else np.zeros((columns, columns))
    return _eliminate(flow, slack, excess.copy())


@summing_kernel
def _eliminate(flow: Floats, slack: Floats, right: Floats) -> Floats:
    """Grassmann, Taksar and Heyman's elimination: no subtraction, however near to singular."""
    size = len(right)
    pivots = np.empty(size)
    for p in range(size):
        pivots[p] = slack[p] + flow[p + 1 :, p].sum()
        lead = flow[p, p + 1 :]
        for j in range(p + 1, size):
            factor, row = flow[j, p] / pivots[p], flow[j, p + 1 :]
            if factor > 0:
                right[j] += factor * right[p]
                for k in range(len(lead)):
                    row[k] += factor * lead[k]
        factor, row = slack[p] / pivots[p], slack[p + 1 :]
        for k in range(len(lead)):
            row[k] += factor * lead[k]
    for p in range(size - 1, -1, -1):
        total, lead, row = right[p], flow[p, p + 1 :], right[p + 1 :]
        for k in range(len(lead)):
            total += lead[k] * row[k]
        right[p] = total / pivots[p]
    return right


@summing_kernel
def _least(odds: Floats, margins: Floats) -> Floats:
    """The unmatched of each row if it never waited."""
    least = np.empty(len(margins))
    for i in range(len(margins)):
        total = 1.0
        for j in range(odds.shape[1]):
            total += odds[i, j]
        least[i] = margins[i] / total
    return least


@summing_kernel
def _solve_column(a: Floats, b: Floats, u: Floats, j: int, m: float, guess: float) -> float:
    own, other = b[:, j].copy(), a[:, j].copy()
    return _solve_row(own, other, u, m, guess, m / (1 + own.sum()))


@summing_kernel
def newton(a: Floats, b: Floats, n: Floats, m: Floats, u: Floats, v: Floats) -> bool:
    """Fast, from any `v`, but it can cycle. Fills `u` and `v`, and says whether they are right."""
    least = _least(a, n)
    for _ in range(_ROUNDS):
        for i in range(len(n)):
            u[i] = _solve_row(a[i], b[i], v, n[i], u[i], least[i])
        excess = _excess(a, b, m, u, v)
        if (np.abs(excess) <= _TOLERANCE * m).all():
            return True
        fall = _newton_step(a, b, u, v, excess)
        for j in range(len(m)):
            if fall[j] < 0.99 * v[j]:
                v[j] = min(v[j] - fall[j], m[j])
            else:
                v[j] = _solve_column(a, b, u, j, m[j], v[j])
    return False


@summing_kernel
def descend(a: Floats, b: Floats, n: Floats, m: Floats, u: Floats, v: Floats, rounds: int) -> bool:
    """The safeguard, from `u` of 0 and `v` of `m`, or from where an earlier call stopped.

    A round is the alternation of equations 14 and 15, which alone can take for ever, and Newton's
    step as far as the first pair that changes its waiting side. `u` only rises and `v` only falls,
    so no pair changes twice, and there are at most as many rounds as pairs.
    """
    least, short = _least(a, n), np.zeros(len(m), dtype=np.bool_)
    for _ in range(rounds):
        for half in range(2):
            for i in range(len(n)):
                u[i] = _solve_row(a[i], b[i], v, n[i], u[i], max(least[i], u[i]))
            if half == 0:
                for j in range(len(m)):
                    root = _solve_column(a, b, u, j, m[j], v[j])
                    v[j] = root if short[j] else min(v[j], root)
        excess = _excess(a, b, m, u, v)
        short = excess < -_TOLERANCE * m  # by the rounding of a long step
        if (np.abs(excess) <= _TOLERANCE * m).all():
            return True
        _step_to_change(a, b, u, v, np.where(excess > _TOLERANCE / 4 * m, excess, 0.0))
    return False


@summing_kernel
def _step_to_change(a: Floats, b: Floats, u: Floats, v: Floats, excess: Floats) -> None:
    fall, length, changing = _newton_step(a, b, u, v, excess), 1.0, -1
    chooses, rise = u.reshape(-1, 1) * a < v * b, np.empty(len(u))
    for i in range(len(u)):
        rise[i] = (~chooses[i] * b[i] * fall).sum() / (1 + (chooses[i] * a[i]).sum())
        for j in range(len(v)):
            closing = rise[i] * a[i, j] + fall[j] * b[i, j]
            gap = v[j] * b[i, j] - u[i] * a[i, j]
            if chooses[i, j] and a[i, j] > 0 and gap < length * closing:
                length, changing = gap / closing, j
    u += length * rise
    for j in range(len(v)):
        # Subtraction would lose a `v` that falls by twenty orders, so it is held by the pairs.
        edge = 0.0
        for i in range(len(u)):
            if chooses[i, j]:
                edge = max(edge, u[i] * a[i, j] / b[i, j])
        stepped = edge * (1 - 1e-15) if j == changing else max(v[j] - length * fall[j], edge)
        v[j] = min(v[j], max(stepped, 1e-16 * v[j] * (edge == 0)))
