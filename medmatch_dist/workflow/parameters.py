"""Converting between named parameters, vectors of them, and the tables of an estimate."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.settings import refuse_overflow


def parameter_vector(names: Sequence[str], values: Mapping[str, float]) -> Floats:
    """Return the values in the order of `names`. Every parameter must have a finite one."""
    vector = given_values(names, dict(values), "parameters")
    absent = [name for name, value in zip(names, vector, strict=True) if not np.isfinite(value)]
    if absent:
        raise InputError(f"parameters: give a finite value for {listing(absent, 10)}.")
    for name, value in zip(names, vector, strict=True):
        part = name.split(":")[0]
        if value < 0 and (part == "sd" or part.endswith("_sd")):
            raise InputError(f"parameters: {name} is a standard deviation. Give a value >= 0.")
    return vector


def given_values(names: Sequence[str], values: Mapping[str, float], key: str) -> Floats:
    """Return the values in the order of `names`, with NaN for a parameter that has none."""
    refuse_overflow(values, key)
    for name in values:
        if name not in names:
            raise InputError(f"{key}: there is no parameter {name!r}. {suggest(name, names)}")
    return np.array([values.get(name, np.nan) for name in names], dtype=float)


def estimate_tables(
    names: Sequence[str], values: Floats, covariance: Floats
) -> dict[str, pd.DataFrame]:
    """Build the tables ``parameters`` and ``covariance``. A NaN variance means "not identified"."""
    errors = np.sqrt(np.abs(np.diag(covariance)))
    status = np.where(np.isnan(errors), "not identified", "estimated").tolist()
    parameters = {"name": list(names), "estimate": values, "std_error": errors, "status": status}
    square = pd.DataFrame(covariance, pd.Index(list(names), name="name"), list(names))
    return {"parameters": pd.DataFrame(parameters), "covariance": square.reset_index()}
