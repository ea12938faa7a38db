"""Which moments drive which estimates (Andrews, Gentzkow and Shapiro, 2017)."""

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.simulated_moments.tables import FittedParameters


def sensitivity_table(
    fitted: FittedParameters, moments: list[str], label: str, table: pd.DataFrame, gradients: Floats
) -> pd.DataFrame:
    """A row for each moment and each quantity of `table` that has a standard error.

    `sensitivity` is the rise in the estimate for a unit rise in the observed moment: the matrix
    (G'WG)^-1 G'W. `standardized` is the same in standard errors, for one standard deviation.
    """
    inference = fitted.inference
    assert inference is not None
    known = (table["std_error"] > 0).to_numpy()
    slopes = inference.sandwich.sensitivity(fitted.chained(gradients[known]))
    slopes = slopes @ inference.whitener
    scaled = slopes * inference.moment_sd / table["std_error"].to_numpy()[known, None]
    return pd.DataFrame(
        {
            "table": label,
            "name": pd.Series(np.repeat(table["name"].to_numpy()[known], len(moments)), dtype=str),
            "moment": pd.Series(moments * int(known.sum()), dtype=str),
            "sensitivity": slopes.ravel(),
            "standardized": scaled.ravel(),
        }
    )
