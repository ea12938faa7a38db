"""The two linear programs of appendix E.4, solved by HiGHS.

In full, the first has a variable for every resident and program, and the second a constraint for
every pair of programs. Few of them matter, so each starts with a few and adds only those that its
current solution shows to be needed.
"""

import highspy
import numpy as np

from medmatch_dist.arrays import Floats, Ints, seats_taken
from medmatch_dist.match.solvers.flow_kernel import losses

_TOLERANCE = 1e-9  # surplus is scaled to at most 1
_FIRST_COLUMNS, _MORE_COLUMNS = 4, 2  # pairs added for each resident, at first and in later rounds
_ROWS_PER_ROUND = 4  # constraints added in a round, for each program and in each direction


def assign_by_lp(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats]:
    """Find the assignment with the greatest total surplus (linear program E.7).

        maximise     the sum of surplus[i, j] * share[i, j], over share >= 0
        subject to   sum_j share[i, j] <= 1             whose dual is payoff[i]
                     sum_i share[i, j] <= capacity[j]   whose dual is price[j]

    This is column generation. Each round adds the pairs with the greatest gain, surplus[i, j] -
    payoff[i] - price[j], and it ends when no pair that is left out has a positive one.

    Returns:
        (residents,), each one's program or -1, and (programs,), some prices that clear the market.
    """
    residents, programs = surplus.shape
    solver = _new_solver()
    limits = np.concatenate([np.ones(residents), capacity])
    empty = np.zeros(0, dtype=np.int32)
    _check_status(
        solver.addRows(len(limits), np.full(len(limits), -np.inf), limits, 0, empty, empty, empty)
    )
    left_out = surplus > 0
    pairs = np.zeros((2, 0), dtype=np.int64)
    price, shares = np.zeros(programs), np.zeros(0)
    gain = np.where(left_out, surplus - _rough_prices(surplus, capacity), -np.inf)
    new = _largest_in_rows(gain, _FIRST_COLUMNS, -np.inf)
    while new.size:
        left_out[*new] = False
        pairs, size = np.hstack([pairs, new]), new.shape[1]
        rows = (new.T + np.array([0, residents])).astype(np.int32).ravel()
        starts = np.arange(0, 2 * size, 2, dtype=np.int32)
        bounds = np.zeros(size), np.full(size, np.inf)
        _check_status(
            solver.addCols(size, -surplus[*new], *bounds, 2 * size, starts, rows, np.ones(2 * size))
        )
        solution = _solve(solver)
        payoff, price = np.split(-np.array(solution.row_dual), [residents])
        shares = np.array(solution.col_value)
        gain = np.where(left_out, surplus - payoff[:, None] - price, -np.inf)
        new = _largest_in_rows(gain, _MORE_COLUMNS, _TOLERANCE)
    if np.abs(shares - np.rint(shares)).max(initial=0) > 1e-6:
        raise RuntimeError("HiGHS returned a fractional assignment. Use method='flow'.")
    assignment = np.full(residents, -1)
    assignment[pairs[0, shares > 0.5]] = pairs[1, shares > 0.5]
    return assignment, price


def extreme_prices(
    surplus: Floats, capacity: Ints, assignment: Ints, guess: Floats, highest: bool
) -> Floats:
    """Find the lowest or the `highest` prices that support an assignment (the second program).

        minimise or maximise   the sum of price[j]
        subject to             price[j] - price[k] <= loss[j, k]    nobody at j prefers k
                               price[j] >= floor[j]                 nobody unmatched wants j
                               price[j] <= ceiling[j]               nobody at j prefers no match

    The ceiling is 0 where a seat is empty. A resident's payoff is her surplus less her program's
    price, so only the prices are variables. Of the residents of j, only the one who loses least by
    moving to k can bind, which gives the `loss` of `flow_kernel.py`.

    This is row generation. It starts with the constraints that are tightest at the prices `guess`,
    and each round adds those that the current prices break by most.
    """
    programs = len(capacity)
    loss = losses(surplus, assignment)
    between = loss[:, :-1]  # price[j] - price[k] <= between[j, k]
    floor = surplus[assignment < 0].max(axis=0, initial=0.0)
    full = seats_taken(assignment, programs) == capacity
    ceiling = np.where(full, loss[:, -1], 0.0)
    solver = _new_solver()
    costs, empty = np.full(programs, -1.0 if highest else 1.0), np.zeros(0, dtype=np.int32)
    _check_status(
        solver.addCols(programs, costs, np.minimum(floor, ceiling), ceiling, 0, empty, empty, empty)
    )
    left_out = np.isfinite(between) & ~np.eye(programs, dtype=bool)
    price, threshold = guess, -np.inf
    while True:
        violation = np.where(left_out, price[:, None] - price - between, -np.inf)
        outward, inward = (
            _largest_in_rows(e, _ROWS_PER_ROUND, threshold) for e in (violation, violation.T)
        )
        new = np.unique(np.hstack([outward, inward[::-1]]), axis=1)
        size = new.shape[1]
        if not size and threshold == _TOLERANCE:
            return price
        left_out[*new] = False
        starts, columns = np.arange(0, 2 * size, 2, dtype=np.int32), new.T.astype(np.int32).ravel()
        bounds, signs = (np.full(size, -np.inf), between[*new]), np.tile([1.0, -1.0], size)
        _check_status(solver.addRows(size, *bounds, 2 * size, starts, columns, signs))
        price, threshold = np.array(_solve(solver).col_value), _TOLERANCE


def _rough_prices(surplus: Floats, capacity: Ints) -> Floats:
    """Approximate the clearing prices by those of a market with logit noise, as the noise shrinks.

    This is Sinkhorn's iteration. The prices only choose the first columns of `assign_by_lp`, so an
    error in them costs time and nothing else.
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


def _largest_in_rows(values: Floats, per_row: int, threshold: float) -> Ints:
    """Return (2, pairs): the row and column of each row's largest values above `threshold`."""
    rows = np.flatnonzero(values.max(axis=1) > threshold)
    per_row = min(per_row, values.shape[1])
    columns = np.argpartition(values[rows], -per_row, axis=1)[:, -per_row:]
    pairs = np.array([np.repeat(rows, per_row), columns.ravel()])
    return pairs[:, values[*pairs] > threshold]


def _new_solver() -> highspy.Highs:
    """Set up HiGHS for serial simplex, which ends at a vertex and can restart from its last basis.

    The option `threads` is left alone: after any other solve in this process, changing it fails.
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
        _check_status(solver.setOptionValue(name, value))
    return solver


def _solve(solver: highspy.Highs) -> highspy.HighsSolution:
    _check_status(solver.run())
    if solver.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        status = solver.modelStatusToString(solver.getModelStatus())
        raise RuntimeError(f"HiGHS ended with {status!r}. Use method='flow'.")
    return solver.getSolution()


def _check_status(status: highspy.HighsStatus) -> None:
    if status == highspy.HighsStatus.kError:
        raise RuntimeError("HiGHS reported an error. Use method='flow'.")
