"""The test of a minimum-distance model's overidentifying restrictions, for any weight matrix."""

import numpy as np
from scipy import special
from scipy.linalg import null_space

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.regression import Statistic


def overidentification(
    gap: Floats, jacobian: Floats, variance: Floats, replicates: int
) -> Statistic:
    """Return Newey's statistic, J = g' N (N' V N)^-1 N' g.

    g is the `gap` between the observed and the fitted moments, and V is its `variance`. The df
    columns of N span the directions that no parameter can move, so that N' jacobian = 0. Under
    efficient weights this is Hansen's J.

    V is itself estimated from R `replicates`, so the reference distribution is Hotelling's and not
    the chi-squared: J (R - df) / (df (R - 1)) is F(df, R - df). The statistic is NaN if df is 0, or
    if there are too few replicates.
    """
    null_basis = null_space(jacobian.T)
    df = null_basis.shape[1]
    if not 0 < df < replicates - 1:
        return Statistic(np.nan, df, np.nan)
    eigenvalues, eigenvectors = np.linalg.eigh(null_basis.T @ variance @ null_basis)
    # A gap in a direction with no variance is evidence against the model. So such a direction gets
    # a tiny variance, where a pseudo-inverse would ignore it.
    eigenvalues = np.maximum(eigenvalues, 1e-12 * np.trace(variance))
    value = float(np.sum((gap @ null_basis @ eigenvectors) ** 2 / eigenvalues))
    f_statistic = value * (replicates - df) / (df * (replicates - 1))
    return Statistic(value, df, float(special.fdtrc(df, replicates - df, f_statistic)))


def with_simulated_tail(test: Statistic, jacobian: Floats, data_sets: Floats) -> Statistic:
    """Raise the p-value to the share of simulated `data_sets` that have as large a statistic.

    Hotelling's distribution assumes normal moments. Sums over a few hundred programs have heavier
    tails, and would be rejected too often. Each data set is judged by the mean and the variance of
    the others, which the Sherman-Morrison formula gives from its leverage.
    """
    if np.isnan(test.value):
        return test
    count = len(data_sets)
    deviations = (data_sets - data_sets.mean(axis=0)) @ null_space(jacobian.T)
    leverage = np.sum(deviations * np.linalg.pinv(deviations).T, axis=1) * count / (count - 1)
    statistics = (count - 2) * leverage / np.maximum(1 - leverage, 1e-12)
    return test._replace(p_value=max(test.p_value, float(np.mean(statistics >= test.value))))
