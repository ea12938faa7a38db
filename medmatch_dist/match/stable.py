"""The stable match for a given matrix of utilities."""

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError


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
    values = _numbers(utility, "utility", 2)
    ranks = _numbers(human_capital, "human_capital", 1)
    seats = _numbers(capacity, "capacity", 1)
    if values.shape != (len(ranks), len(seats)):
        raise InputError(
            f"utility has shape {values.shape}, but there are {len(ranks)} residents and "
            f"{len(seats)} programs. Give it a row for each resident and a column for each program."
        )
    wrong = np.flatnonzero((seats < 0) | (seats != np.floor(seats)) | np.isinf(seats))
    if len(wrong):
        raise InputError(f"capacity[{wrong[0]}] is {seats[wrong[0]]}. Give a whole number >= 0.")

    assignment = np.full(len(ranks), -1)
    left = seats.copy()
    for resident in np.argsort(-ranks, kind="stable"):
        choices = np.where(left > 0, values[resident], -np.inf)
        if choices.max(initial=-np.inf) > -np.inf:
            assignment[resident] = choices.argmax()
            left[assignment[resident]] -= 1
    return assignment


def _numbers(values: ArrayLike, name: str, dimensions: int) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must have {dimensions} dimensions, and has {array.ndim}.")
    if np.isnan(array).any():
        raise InputError(f"{name}{np.argwhere(np.isnan(array))[0].tolist()} is NaN. Give a number.")
    return array
