"""The two linear programs of appendix E.4 in HiGHS, grown only as far as the solution needs."""

import highspy
import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.solvers.flow_kernel import losses

_TOLERANCE = 1e-9  # surplus is scaled to at most 1
_FIRST_COLUMNS, _MORE_COLUMNS = 4, 2  # for each resident
_FIRST_ROWS = 4  # for each program


def assign_by_lp(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats]:
    """Program E.7 by column generation: each resident's program or -1, and some clearing prices."""
    residents, programs = surplus.shape
    solver = _solver()
    limits = np.concatenate([np.ones(residents), capacity])
    none = np.zeros(0, dtype=np.int32)
    _ok(solver.addRows(len(limits), np.full(len(limits), -np.inf), limits, 0, none, none, none))
    absent = surplus > 0
    pairs = np.zeros((2, 0), dtype=np.int64)
    price, shares = np.zeros(programs), np.zeros(0)
    gain, most, least = surplus - _rough_prices(surplus, capacity), _FIRST_COLUMNS, -np.inf
    while (new := _largest(np.where(absent, gain, -np.inf), most, least)).size:
        absent[*new] = False
        pairs, size = np.hstack([pairs, new]), new.shape[1]
        rows = (new.T + np.array([0, residents])).astype(np.int32).ravel()
        starts = np.arange(0, 2 * size, 2, dtype=np.int32)
        bounds = np.zeros(size), np.full(size, np.inf)
        _ok(
            solver.addCols(size, -surplus[*new], *bounds, 2 * size, starts, rows, np.ones(2 * size))
        )
        solution = _solve(solver)
        payoff, price = np.split(-np.array(solution.row_dual), [residents])
        shares = np.array(solution.col_value)
        gain, most, least = surplus - payoff[:, None] - price, _MORE_COLUMNS, _TOLERANCE
    if np.abs(shares - np.rint(shares)).max(initial=0) > 1e-6:
        raise RuntimeError("HiGHS returned a fractional assignment. Use method='flow'.")
    assignment = np.full(residents, -1)
    assignment[pairs[0, shares > 0.5]] = pairs[1, shares > 0.5]
    return assignment, price


def extreme_prices(
    surplus: Floats, capacity: Ints, assignment: Ints, guess: Floats, highest: bool
) -> Floats:
    """The second program, by row generation, starting from the rows that are tight at `guess`.

    A resident's payoff is her surplus less her program's price, so only prices are variables, and
    of one program's residents only the readiest to leave for another gives a binding row.
    """
    programs = len(capacity)
    loss = losses(surplus, assignment)
    between = loss[:, :-1]  # price[j] - price[k] <= between[j, k]
    floor = surplus[assignment < 0].max(axis=0, initial=0.0)
    full = np.bincount(assignment[assignment >= 0], minlength=programs) == capacity
    ceiling = np.where(full, loss[:, -1], 0.0)
    solver = _solver()
    costs, none = np.full(programs, -1.0 if highest else 1.0), np.zeros(0, dtype=np.int32)
    _ok(solver.addCols(programs, costs, np.minimum(floor, ceiling), ceiling, 0, none, none, none))
    absent = np.isfinite(between) & ~np.eye(programs, dtype=bool)
    price, least = guess, -np.inf
    while True:
        excess = np.where(absent, price[:, None] - price - between, -np.inf)
        outward, inward = (_largest(e, _FIRST_ROWS, least) for e in (excess, excess.T))
        new = np.unique(np.hstack([outward, inward[::-1]]), axis=1)
        size = new.shape[1]
        if not size and least == _TOLERANCE:
            return price
        absent[*new] = False
        starts, columns = np.arange(0, 2 * size, 2, dtype=np.int32), new.T.astype(np.int32).ravel()
        bounds, signs = (np.full(size, -np.inf), between[*new]), np.tile([1.0, -1.0], size)
        _ok(solver.addRows(size, *bounds, 2 * size, starts, columns, signs))
        price, least = np.array(_solve(solver).col_value), _TOLERANCE


def _rough_prices(surplus: Floats, capacity: Ints) -> Floats:
    """Prices that nearly clear a market with logit noise, as that noise shrinks (Sinkhorn).

    They only choose the first columns, so their error costs time and nothing else.
    """
    price = np.zeros(len(capacity))
    for noise in 0.1 * 0.5 ** np.arange(9):
        net = surplus - price
        top = net.max(axis=1, initial=0.0)
        odds, outside = np.exp(np.maximum((net - top[:, None]) / noise, -60)), np.exp(-top / noise)
        factor, largest = np.ones(len(price)), np.exp(np.minimum(price / noise, 30))
        for _ in range(30):
            factor = np.minimum(capacity / ((1 / (odds @ factor + outside)) @ odds), largest)
        price -= noise * np.log(factor)
    return price


def _largest(values: Floats, most: int, least: float) -> Ints:
    """(2, pairs): the row and column of each row's few largest values, if above `least`."""
    rows = np.flatnonzero(values.max(axis=1) > least)
    most = min(most, values.shape[1])
    columns = np.argpartition(values[rows], -most, axis=1)[:, -most:]
    pairs = np.array([np.repeat(rows, most), columns.ravel()])
    return pairs[:, values[*pairs] > least]


def _solver() -> highspy.Highs:
    """Simplex, which gives a vertex and restarts from its basis, and uses one thread.

    `threads` is left alone: after any other solve in this process, changing it fails the run.
    """
    solver = highspy.Highs()
    options: dict[str, bool | str | float] = {
        "output_flag": False,
        "solver": "simplex",
        "parallel": "off",
        "presolve": "off",
        "primal_feasibility_tolerance": _TOLERANCE,
        "dual_feasibility_tolerance": _TOLERANCE / 10,
    }
    for name, value in options.items():
        _ok(solver.setOptionValue(name, value))
    return solver


def _solve(solver: highspy.Highs) -> highspy.HighsSolution:
    _ok(solver.run())
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        status = solver.modelStatusToString(solver.getModelStatus())
        raise RuntimeError(f"HiGHS ended with {status!r}. Use method='flow'.")
    return solver.getSolution()


def _ok(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS reported an error. Use method='flow'.")
