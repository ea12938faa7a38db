"""Checks on the arrays that users pass to the solvers."""

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.matrices import first_cell, numbers
from medmatch_dist.errors import InputError


def seats_for(capacity: ArrayLike, matrix: Floats, name: str) -> Ints:
    """Check that `capacity` gives a whole number of seats for each column of `matrix`."""
    seats = whole_seats(capacity, len(matrix))
    check_shape(matrix, name, len(matrix), len(seats))
    return seats


def whole_seats(capacity: ArrayLike, residents: int) -> Ints:
    """Check that each capacity is a whole number.

    The seats are returned capped at one more than the number of residents. That saves memory and
    changes no outcome, since such a program always has an empty seat.
    """
    seats = numbers(capacity, "capacity", 1)
    wrong = (seats < 0) | (seats != np.floor(seats)) | np.isinf(seats)
    if wrong.any():
        cell = first_cell(capacity, "capacity", wrong)
        raise InputError(f"{cell} is {seats[wrong][0]}. Give a whole number >= 0.")
    return np.minimum(seats, residents + 1).astype(np.int64)


def check_shape(matrix: Floats, name: str, residents: int, programs: int) -> None:
    if matrix.shape != (residents, programs):
        raise InputError(
            f"{name} has shape {matrix.shape}, but there are {residents} residents and "
            f"{programs} programs. Give it a row for each resident and a column for each program."
        )


def check_choice(value: str, name: str, *choices: str) -> None:
    if value not in choices:
        raise InputError(f"{name} is {value!r}. Give {' or '.join(map(repr, choices))}.")
