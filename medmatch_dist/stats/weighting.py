"""Weight matrices."""

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats

LEAST_VARIANCE = 1e-3


def whitener(replicates: Floats) -> Floats:
    """The matrix A for which A'A is the inverse covariance of (replicates, moments).

    It comes from the replicates' QR factors, as forming the covariance would square its condition.
    """
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    triangle = np.linalg.qr(deviations, mode="r")
    return solve_triangular(triangle, np.eye(len(triangle))).T


def efficient_whitener(first: Floats, variance: Floats) -> tuple[Floats, int]:
    """A with A'A the inverse of `variance`, found in the well-scaled basis of a `first` whitener.

    A direction with almost no variance would take almost all the weight, so its variance is raised
    to `LEAST_VARIANCE` of the mean. Also returns the number of such directions.
    """
    spreads, axes = np.linalg.eigh(first @ variance @ first.T)
    floor = LEAST_VARIANCE * spreads.mean()
    scaled = axes / np.sqrt(np.maximum(spreads, floor))
    return scaled @ axes.T @ first, int((spreads < floor).sum())
