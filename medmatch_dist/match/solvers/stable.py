"""Stable matches for given utilities or rank-order lists."""

from collections.abc import Mapping
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.matrices import numbers
from medmatch_dist.match.solvers import orders, rank_lists
from medmatch_dist.match.solvers.labels import Sides
from medmatch_dist.match.solvers.lottery import Lottery
from medmatch_dist.match.solvers.matrices import check_choice, check_shape, seats_for
from medmatch_dist.match.solvers.proposal_kernel import propose
from medmatch_dist.match.solvers.rank_lists import Match, RankLists

Values = ArrayLike | Mapping[Any, float]
Proposing = Literal["residents", "programs"]


@overload
def stable_match(
    utility: ArrayLike,
    human_capital: Values,
    capacity: Values,
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Ints: ...
@overload
def stable_match(
    utility: RankLists,
    human_capital: Values,
    capacity: Values,
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Match: ...
def stable_match(
    utility: Any,
    human_capital: Values,
    capacity: Values,
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Ints | Match:
    """Find the stable match when all programs rank residents alike, by human capital.

    There is then only one: residents choose in turn, best first, and each takes her best available
    program that has a seat left. Labels, rank-order lists and ties are treated as in
    `deferred_acceptance`.

    Args:
        utility: A matrix with a row for each resident and a column for each program, in which
            `-inf` marks an unavailable pair. Or a dict of each resident's rank-order list.
        human_capital: A number for each resident, of which more is better. With rank-order lists,
            give a dict.
        capacity: The whole number of seats of each program. With rank-order lists, give a dict.
        lottery: A seed with which to break ties at random. By default a tie goes to the lower
            index, on both sides.
        check_ranks: Whether to warn if `utility` or `human_capital` looks like ranks or rank-order
            lists. Pass False to say that the highest number is best.

    Returns:
        An array with each resident's program, as its column's position, or -1 if she is unmatched.
        For rank-order lists, a dict of each resident's program, or None.

    Raises:
        InputError: If the shapes or labels do not agree, a value is missing, or a capacity is not a
            whole number of at least 0.

    Examples:
        All three residents prefer program 0. The best one gets it, and the worst finds no seat.

        >>> import medmatch_dist as mm
        >>> utility = [[2.0, 1.0], [3.0, 0.5], [1.0, 0.0]]
        >>> mm.match.stable_match(utility, human_capital=[0.2, 0.9, -1.0], capacity=[1, 1]).tolist()
        [1, 0, -1]
    """
    if rank_lists.are_lists(utility):
        match, ability = rank_lists.match_in_turn(utility, human_capital, capacity, lottery)
        if check_ranks:
            orders.warn_of_ranked_residents(ability)
        return match
    sides = Sides()
    with orders.explaining_lists(utility=utility):
        values = sides.matrix(utility, "utility")
        capacity = sides.vector(capacity, "capacity", sides.programs)
        seats = seats_for(capacity, values, "utility")
    human_capital = sides.vector(human_capital, "human_capital", sides.residents)
    ability = numbers(human_capital, "human_capital", 1)
    check_shape(values, "utility", len(ability), len(seats))
    if check_ranks:
        orders.warn_of_orders("utility", values)
        orders.warn_of_ranked_residents(ability)
    draw = Lottery(lottery, values.shape, sides)
    values, seats_left = draw.shuffled(values), seats[draw.programs]

    assignment = np.full(len(ability), -1)
    for resident in np.argsort(-ability[draw.residents], kind="stable"):
        choices = np.where(seats_left > 0, values[resident], -np.inf)
        if choices.max(initial=-np.inf) > -np.inf:
            assignment[resident] = choices.argmax()
            seats_left[assignment[resident]] -= 1
    return draw.restored(assignment)


@overload
def deferred_acceptance(
    resident_utility: ArrayLike,
    program_utility: ArrayLike,
    capacity: Values,
    proposing: Proposing = "residents",
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Ints: ...
@overload
def deferred_acceptance(
    resident_utility: RankLists,
    program_utility: RankLists,
    capacity: Values,
    proposing: Proposing = "residents",
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Match: ...
def deferred_acceptance(
    resident_utility: Any,
    program_utility: Any,
    capacity: Values,
    proposing: Proposing = "residents",
    *,
    lottery: int | None = None,
    check_ranks: bool = True,
) -> Ints | Match:
    """Find the stable match that the proposing side likes best, by Gale and Shapley's algorithm.

    Every available partner is better than none. DataFrames and Series are lined up by their labels,
    and the result follows the rows and columns of the first.

    Both sides' preferences may be dicts of rank-order lists instead, best first, with `capacity` a
    dict too. A pair can match only if each lists the other. A list within a list is a tie.

    Args:
        resident_utility: What each program is worth to each resident, with a row for each resident
            and a column for each program. `-inf` marks an unavailable pair.
        program_utility: What each resident is worth to each program. It too has a row for each
            resident and a column for each program, and `-inf` for an unavailable pair.
        capacity: The whole number of seats of each program.
        proposing: The side that proposes, `"residents"` or `"programs"`.
        lottery: A seed with which one random order of each side is drawn to break all ties. By
            default a tie goes to the lower index, or to the earlier key of a dict, on both sides.
        check_ranks: Whether to warn if a matrix looks like ranks or rank-order lists. Pass False
            to say that it holds utilities, of which the highest is best.

    Returns:
        An array with each resident's program, as its column's position, or -1 if she is unmatched.
        For rank-order lists, a dict of each resident's program, or None.

    Raises:
        InputError: If the shapes or labels do not agree, a value is missing, a capacity is not a
            whole number of at least 0, or `proposing` names neither side.

    Examples:
        The two sides disagree here, so the side that proposes gets its first choices.

        >>> import medmatch_dist as mm
        >>> residents = {"Ana": ["City", "Rural"], "Ben": ["Rural", "City"]}
        >>> programs = {"City": ["Ben", "Ana"], "Rural": ["Ana", "Ben"]}
        >>> seats = {"City": 1, "Rural": 1}
        >>> mm.match.deferred_acceptance(residents, programs, seats)
        {'Ana': 'City', 'Ben': 'Rural'}
        >>> mm.match.deferred_acceptance(residents, programs, seats, proposing="programs")
        {'Ana': 'Rural', 'Ben': 'City'}
    """
    check_choice(proposing, "proposing", "residents", "programs")
    if rank_lists.are_lists(resident_utility) or rank_lists.are_lists(program_utility):
        return rank_lists.match_two_sided(
            resident_utility, program_utility, capacity, proposing, lottery
        )
    sides = Sides()
    with orders.explaining_lists(
        resident_utility=resident_utility, program_utility=program_utility
    ):
        to_residents = sides.matrix(resident_utility, "resident_utility")
        to_programs = sides.matrix(program_utility, "program_utility")
        capacity = sides.vector(capacity, "capacity", sides.programs)
        seats = seats_for(capacity, to_residents, "resident_utility")
        check_shape(to_programs, "program_utility", *to_residents.shape)
    if check_ranks:
        orders.warn_of_orders("resident_utility", to_residents)
        orders.warn_of_orders("program_utility", to_programs, by_column=True)
    draw = Lottery(lottery, to_residents.shape, sides)
    to_residents, to_programs = draw.shuffled(to_residents), draw.shuffled(to_programs)
    return draw.restored(_solve(to_residents, to_programs, seats[draw.programs], proposing))


def _solve(to_residents: Floats, to_programs: Floats, seats: Ints, proposing: Proposing) -> Ints:
    one_each = np.ones(len(to_residents), dtype=np.int64)
    if proposing == "programs":
        to_proposers = np.ascontiguousarray(to_programs.T)
        to_receivers = np.ascontiguousarray(to_residents.T)
        return propose(to_proposers, to_receivers, seats, one_each, _best_first(to_receivers))
    holder = propose(to_residents, to_programs, one_each, seats, _best_first(to_programs))
    assignment = np.full(len(to_residents), -1)
    assignment[holder[holder >= 0]] = np.repeat(np.arange(len(seats)), seats)[holder >= 0]
    return assignment


def _best_first(receiver_utility: Floats) -> Ints:
    """Order the proposers by how much the receivers want them, on average, best first.

    The order affects only the speed of `propose`, so a sample of about 16 receivers is enough.
    """
    sampled = receiver_utility[:, :: max(1, receiver_utility.shape[1] // 16)]
    known = np.isfinite(sampled)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.argsort(-sampled.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1))
