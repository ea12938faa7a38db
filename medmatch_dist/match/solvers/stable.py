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
    ranks = numbers(human_capital, "human_capital", 1)
    left = seats_for(capacity, values, "utility")
    check_shape(values, "utility", len(ranks), len(left))

    assignment = np.full(len(ranks), -1)
    for resident in np.argsort(-ranks, kind="stable"):
        choices = np.where(left > 0, values[resident], -np.inf)
        if choices.max(initial=-np.inf) > -np.inf:
            assignment[resident] = choices.argmax()
            left[assignment[resident]] -= 1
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
    wants = numbers(resident_utility, "resident_utility", 2)
    wanted = numbers(program_utility, "program_utility", 2)
    seats = seats_for(capacity, wants, "resident_utility")
    check_shape(wanted, "program_utility", *wants.shape)
    single = np.ones(len(wants), dtype=np.int64)
    if proposing == "programs":
        own, theirs = np.ascontiguousarray(wanted.T), np.ascontiguousarray(wants.T)
        return propose(own, theirs, seats, single, _best_first(theirs))
    holder = propose(wants, wanted, single, seats, _best_first(wanted))
    assignment = np.full(len(wants), -1)
    assignment[holder[holder >= 0]] = np.repeat(np.arange(len(seats)), seats)[holder >= 0]
    return assignment


def _best_first(worth: Floats) -> Ints:
    """The rows by their mean over a few columns, which is all that a good order needs."""
    some = worth[:, :: max(1, worth.shape[1] // 16)]
    known = np.isfinite(some)
    with np.errstate(over="ignore", invalid="ignore"):
        return np.argsort(-some.sum(axis=1, where=known) / np.maximum(known.sum(axis=1), 1))
