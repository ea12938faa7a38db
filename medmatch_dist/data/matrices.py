"""Checking the arrays that users pass from Python."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError


def numbers(values: ArrayLike, name: str, dimensions: int, remedy: str = "Give a number") -> Floats:
    """Return `values` as a writable float64 array in row order. NaN is refused, with `remedy`."""
    try:
        cells: Any = values
        if isinstance(values, pd.DataFrame | pd.Series):
            cells = cells.to_numpy(np.float64, na_value=np.nan)
        elif np.ma.is_masked(values):
            cells = cells.astype(np.float64).filled(np.nan)
        array = np.require(cells, np.float64, ["C", "W", "E"])
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers.") from None
    if array.ndim != dimensions:
        raise InputError(f"{name} must have {dimensions} dimensions, and has {array.ndim}.")
    if np.isnan(array).any():
        raise InputError(f"{first_cell(values, name, np.isnan(array))} is NaN. {remedy}.")
    return array


def first_cell(values: Any, name: str, flags: Flags) -> str:
    """Name the first flagged cell of an argument: by its labels if it has any, as in x['a']."""
    place = np.argwhere(flags)[0].tolist()
    if isinstance(values, pd.DataFrame | pd.Series):
        place = [axis.tolist()[k] for axis, k in zip(values.axes, place, strict=True)]
    return f"{name}{place}"
