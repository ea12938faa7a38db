"""Stable matches for given matrices of utilities."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.matrices import numbers
from medmatch_dist.match.solvers.matrices import check_choice, check_shape, seats_for
from medmatch_dist.match.solvers.proposal_kernel import propose


def stable_match(utility: ArrayLike, human_capital: ArrayLike, capacity: ArrayLike) -> Ints:
    """The stable match when all programs rank residents by human capital.

    Residents choose in turn, best first. Ties go to the lower index, on both sides.

    Args:
        utility: (residents, programs). ``-inf`` marks an unavailable pair.
        human_capital: (residents,).
        capacity: (programs,), whole numbers of seats.

    Returns:
        (residents,): each resident's program index, or -1 for unmatched.
    """
    values = numbers(utility, "utility", 2)
    ability = numbers(human_capital, "human_capital", 1)
    seats_left = seats_for(capacity, values, "utility")
    check_shape(values, "utility", len(ability), len(seats_left))

    assignment = np.full(len(ability), -1)
    for resident in np.argsort(-ability, kind="stable"):
        choices = np.where(seats_left > 0, values[resident], -np.inf)
        if choices.max(initial=-np.inf) > -np.inf:
            assignment[resident] = choices.argmax()
            seats_left[assignment[resident]] -= 1
    return assignment


def deferred_acceptance(
    resident_utility: ArrayLike,
    program_utility: ArrayLike,
    capacity: ArrayLike,
    proposing: Literal["residents", "programs"] = "residents",
) -> Ints:
    """The stable match that the proposing side likes best (Gale and Shapley).

    Every available partner is better than none. Ties go to the lower index, on both sides.

    Args:
        resident_utility: (residents, programs), what each program is worth to each resident.
        program_utility: (residents, programs), what each resident is worth to each program.
            ``-inf`` in either marks an unavailable pair.
        capacity: (programs,), whole numbers of seats.

    Returns:
        (residents,): each resident's program index, or -1 for unmatched.
    """
    check_choice(proposing, "proposing", "residents", "programs")
    to_residents = numbers(resident_utility, "resident_utility", 2)
    to_programs = numbers(program_utility, "program_utility", 2)
    seats = seats_for(capacity, to_residents, "resident_utility")
    check_shape(to_programs, "program_utility", *to_residents.shape)
    one_each = np.ones(len(to_residents), dtype=np.int64)
    if proposing == "programs":
        to_proposers, to_receivers = (
            np.ascontiguousarray(to_programs.T),
            np.ascontiguousarray(to_residents.T),
        )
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
