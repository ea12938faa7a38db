"""Normal intervals and draws, with covariances that may be singular."""

import numpy as np

from medmatch_dist.arrays import Floats

NORMAL_95 = 1.959963984540054  # the critical value of a two-sided 95% normal interval


def root(covariance: Floats) -> Floats:
    """Return R with R'R equal to `covariance`, which may be singular.

    With the eigendecomposition Q L Q' of the covariance, R = sqrt(max(L, 0)) Q'.
    """
    values, vectors = np.linalg.eigh(covariance)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def correlation(covariance: Floats) -> Floats:
    """Return the correlation matrix, V_ij / sqrt(V_ii V_jj)."""
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def normal_draws(covariance: Floats, count: int, rng: np.random.Generator) -> Floats:
    """Draw `count` rows from N(0, covariance). A NaN in the covariance counts as zero.

    The correlation matrix is factored, and not the covariance, so that variables of very different
    scales all keep their precision.
    """
    covariance = np.nan_to_num(covariance)
    sd = np.sqrt(np.abs(np.diag(covariance)))
    divisor = sd + (sd == 0)
    factor = root(covariance / np.outer(divisor, divisor))
    return rng.standard_normal((count, len(sd))) @ factor * sd
