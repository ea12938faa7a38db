"""Weight matrices."""

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats


def whitener(replicates: Floats) -> Floats:
    """The matrix A for which A'A is the inverse covariance of (replicates, moments).

    It comes from the replicates' QR factors, as forming the covariance would square its condition.
    """
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    triangle = np.linalg.qr(deviations, mode="r")
    return solve_triangular(triangle, np.eye(len(triangle))).T
