"""Checking the arrays that users pass from Python."""

import numpy as np
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError


def numbers(values: ArrayLike, name: str, dimensions: int) -> Floats:
    """Return `values` as a writable float64 array in row order. NaN is refused."""
    try:
        array = np.require(values, np.float64, ["C", "W", "E"])
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must have {dimensions} dimensions, and has {array.ndim}.")
    if np.isnan(array).any():
        raise InputError(f"{name}{np.argwhere(np.isnan(array))[0].tolist()} is NaN. Give a number.")
    return array
