"""The test of a minimum-distance model's surplus moments, for any weight matrix."""

import numpy as np
from scipy import special
from scipy.linalg import null_space

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.regression import Statistic


def overidentification(
    gap: Floats, jacobian: Floats, variance: Floats, replicates: int
) -> Statistic:
    """Newey's statistic: the part of `gap` that no parameter can move, over its own variance.

    It is Hansen's J under efficient weights. `variance` is itself estimated from `replicates`, so
    the reference distribution is Hotelling's and not the chi-squared. NaN if nothing is left to
    test, or if there are too few replicates.
    """
    surplus = null_space(jacobian.T)
    df = surplus.shape[1]
    if not 0 < df < replicates - 1:
        return Statistic(np.nan, df, np.nan)
    spreads, axes = np.linalg.eigh(surplus.T @ variance @ surplus)
    # A gap in a direction that the model holds still is evidence against it, and must count.
    spreads = np.maximum(spreads, 1e-12 * np.trace(variance))
    value = float(np.sum((gap @ surplus @ axes) ** 2 / spreads))
    ratio = value * (replicates - df) / (df * (replicates - 1))
    return Statistic(value, df, float(special.fdtrc(df, replicates - df, ratio)))
