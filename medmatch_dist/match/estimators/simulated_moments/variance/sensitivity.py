"""Which moments drive which estimates (Andrews, Gentzkow and Shapiro, 2017)."""

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.inference.ratios import denominators_of


def sensitivity_table(
    fitted: SandwichDistribution,
    moments: list[str],
    tables: dict[str, pd.DataFrame],
    salary_unit: float,
) -> pd.DataFrame:
    """A row for each moment, and each parameter or ratio in `tables` that has a standard error.

    `sensitivity` is the rise in the estimate for a unit rise in the observed moment: the matrix
    (G'WG)^-1 G'W. `standardized` is the same in standard errors, for one standard deviation.
    """
    inference = fitted.inference
    assert inference is not None
    gradients: dict[str, Floats] = {"parameters": np.eye(len(fitted.values))}
    for label, below in denominators_of(tables, fitted.space, salary_unit).items():
        rows = below.rows(fitted.space)
        gradients[label] = fitted.ratio_gradients(rows, below.position, below.unit or 1.0)[1]
    parts = []
    for label, own in gradients.items():
        known = (tables[label]["std_error"] > 0).to_numpy()
        table = tables[label][known]
        slopes = inference.sandwich.sensitivity(fitted.chained(own[known])) @ inference.whitener
        scaled = slopes * inference.moment_sd / table["std_error"].to_numpy()[:, None]
        columns = {
            "table": label,
            "name": pd.Series(np.repeat(table["name"].to_numpy(), len(moments)), dtype=str),
            "moment": pd.Series(moments * len(table), dtype=str),
            "sensitivity": slopes.ravel(),
            "standardized": scaled.ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)
