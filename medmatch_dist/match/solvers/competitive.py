"""Competitive equilibria of the many-to-one assignment game (section 8.3, appendix E.4)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats, Ints, seats_taken
from medmatch_dist.data.matrices import first_cell
from medmatch_dist.errors import InputError
from medmatch_dist.match.solvers import orders
from medmatch_dist.match.solvers.choices import best_choices, highest_bids, payoffs
from medmatch_dist.match.solvers.flow_kernel import highest_prices, losses
from medmatch_dist.match.solvers.labels import Sides
from medmatch_dist.match.solvers.large_markets import assign
from medmatch_dist.match.solvers.lottery import Lottery
from medmatch_dist.match.solvers.matrices import check_choice, seats_for

Method = Literal["flow", "highs"]
Optimal = Literal["worker", "program"]
_SLACK = 1e-7  # the tolerance of the checks on a solution, as a share of the largest surplus


class Equilibrium(NamedTuple):
    """Who goes where, and at what prices.

    Attributes:
        assignment: (residents,), each one's program index, or -1 for unmatched.
        tuition: (programs,), the least that each keeps of a seat's surplus. It is zero where a
            seat is empty. With no seats it is the lowest price at which nobody wants one.
        payoff: (residents,), what each keeps, or zero for unmatched. When workers are best off it
            is her surplus less the tuition. When programs are, it is her best alternative, since
            salaries are personal and a program can charge its residents differently.
    """

    assignment: Ints
    tuition: Floats
    payoff: Floats


def competitive_equilibrium(
    surplus: ArrayLike,
    capacity: ArrayLike | Mapping[Any, float],
    method: Method = "flow",
    optimal: Optimal = "worker",
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Equilibrium:
    """Find the assignment with the greatest total surplus, and the prices that support it.

    Being unmatched is worth zero, so add a constant to `surplus` if everyone must be placed. The
    solution is checked: no program is over its capacity, an empty seat is free, and no resident
    would rather be elsewhere. A labelled `capacity` is lined up with a DataFrame's columns, and the
    results follow that DataFrame's rows and columns.

    Args:
        surplus: What each pair would have to share, with a row for each resident and a column for
            each program. `-inf` marks a pair that cannot match.
        capacity: Each program's number of seats, a whole number.
        method: `"flow"` for shortest paths, or `"highs"` for the paper's linear programs, which
            are slower and give the same prices.
        optimal: `"worker"` for the lowest tuition, or `"program"` for the highest.
        lottery: A seed, with which both sides are shuffled first. If several assignments have the
            greatest surplus, the order of the rows and columns decides between them.
        check_ranks: Whether to warn if `surplus` looks like ranks or rank-order lists. Pass False
            to say that it holds amounts.

    Returns:
        A named tuple of three arrays. `assignment` is the position of each resident's program, or
        -1 if she is unmatched. `tuition` is the least that each program keeps of a seat's surplus,
        and is zero where a seat is empty. `payoff` is what each resident keeps, or zero if she is
        unmatched.

    Raises:
        InputError: If a surplus is missing or `inf`, a capacity is not a whole number of zero or
            more, the shapes or labels of the two do not agree, or an option is unknown.
        RuntimeError: If the solver fails, or its solution does not pass the check.

    Examples:
        Both residents prefer the first program, which has one seat. It goes to the one who gains
        more from it, at the price that just keeps the other away.

        >>> import medmatch_dist as mm
        >>> found = mm.match.competitive_equilibrium([[9, 4], [7, 5]], capacity=[1, 2])
        >>> found.assignment.tolist()
        [0, 1]
        >>> found.tuition.tolist()
        [2.0, 0.0]
        >>> found.payoff.tolist()
        [7.0, 5.0]
    """
    check_choice(method, "method", "flow", "highs")
    check_choice(optimal, "optimal", "worker", "program")
    if isinstance(surplus, Mapping):
        raise InputError(
            "surplus must be an array or a DataFrame of amounts. For rank-order lists, which have "
            "no prices, use deferred_acceptance."
        )
    sides = Sides()
    with orders.explaining_lists(surplus=surplus):
        values = sides.matrix(surplus, "surplus")
        seats = seats_for(sides.vector(capacity, "capacity", sides.programs), values, "surplus")
    if values.max(initial=0.0) == np.inf:
        raise InputError(f"{first_cell(surplus, 'surplus', values == np.inf)} is inf. Correct it.")
    if check_ranks:
        orders.warn_of_ranked_surplus(values)
    draw = Lottery(lottery, values.shape, sides)
    (found,) = equilibria(draw.shuffled(values), seats[draw.programs], method, [optimal])
    return Equilibrium(
        draw.restored(found.assignment),
        found.tuition[np.argsort(draw.programs)],
        found.payoff[np.argsort(draw.residents)],
    )


def equilibria(
    surplus: Floats, capacity: Ints, method: Method, extremes: Sequence[Optimal]
) -> list[Equilibrium]:
    """Return the worker-optimal or program-optimal equilibrium, for each entry of `extremes`.

    They share one assignment. Unlike `competitive_equilibrium`, this does not check its input.
    """
    offered = np.flatnonzero(capacity)
    values = surplus if capacity.all() else surplus.take(offered, axis=1)
    scale = float(values.max(initial=0.0))
    chosen: Ints = np.full(len(values), -1)
    prices: list[Floats] = [np.zeros(len(offered)) for _ in extremes]
    if scale > 0:
        solve = _by_flow if method == "flow" else _by_highs
        chosen, prices = solve(values, capacity[offered], extremes)
    assignment = np.append(offered, -1)[chosen]  # back to all programs' indices. -1 stays -1

    found = []
    for extreme, price in zip(extremes, prices, strict=True):
        tuition = np.empty(len(capacity))
        tuition[offered] = price
        payoff = payoffs(values, price, chosen)
        # A program with no seats gets the lowest price at which nobody wants one.
        tuition[capacity == 0] = highest_bids(surplus[:, capacity == 0], payoff)
        _, alternative = best_choices(values, price, chosen)
        solution = Equilibrium(assignment, tuition, payoff)
        _verify(solution, capacity, alternative, _SLACK * scale)
        found.append(solution if extreme == "worker" else solution._replace(payoff=alternative))
    return found


def _by_flow(
    surplus: Floats, seats: Ints, extremes: Sequence[Optimal]
) -> tuple[Ints, list[Floats]]:
    """Return the assignment, and the prices at each of `extremes`, by shortest paths."""
    assignment, lowest = assign(surplus, seats)
    prices = {"worker": lowest}
    if "program" in extremes:
        has_room = seats_taken(assignment, len(seats)) < seats
        prices["program"] = highest_prices(losses(surplus, assignment), lowest, has_room)
    return assignment, [prices[extreme] for extreme in extremes]


def _by_highs(
    surplus: Floats, seats: Ints, extremes: Sequence[Optimal]
) -> tuple[Ints, list[Floats]]:
    """Return the assignment, and the prices at each of `extremes`, by linear programming."""
    from medmatch_dist.match.solvers.linear_programs import assign_by_lp, extreme_prices

    # HiGHS's tolerances are absolute. A power of two rescales without rounding.
    scale = 2.0 ** np.ceil(np.log2(surplus.max()))
    scaled = surplus / scale
    assignment, guess = assign_by_lp(scaled, seats)
    prices = [
        extreme_prices(scaled, seats, assignment, guess, extreme == "program")
        for extreme in extremes
    ]
    return assignment, [scale * np.maximum(price, 0.0) for price in prices]


def _verify(found: Equilibrium, capacity: Ints, alternative: Floats, slack: float) -> None:
    """Check the conditions of an equilibrium. By duality they also prove the assignment optimal.

    `alternative` is each resident's best payoff from another program or from none.
    """
    filled = seats_taken(found.assignment, len(capacity))
    holds = {
        "no program is over capacity": filled <= capacity,
        "no pair blocks": found.payoff >= alternative - slack,
        "an empty seat is free": found.tuition[filled < capacity] <= slack,
        "no program loses": found.tuition >= -slack,
    }
    for condition, met in holds.items():
        if not met.all():
            raise RuntimeError(
                f"The solution fails the check that {condition}. Try the other method."
            )
