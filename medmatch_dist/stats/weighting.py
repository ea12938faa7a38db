"""Weight matrices for moments.

A weight matrix W is held as a *whitener*: a matrix A with A'A = W. The criterion g' W g is then the
sum of squares of A g.
"""

import numpy as np
from scipy.linalg import solve_triangular

from medmatch_dist.arrays import Floats

LEAST_VARIANCE = 1e-3


def whitener(replicates: Floats) -> Floats:
    """Return A such that A'A is the inverse covariance of the rows of `replicates`.

    A is the transposed inverse of R, from the QR factors of the scaled deviations from the mean.
    Forming the covariance itself would square the condition number.
    """
    deviations = (replicates - replicates.mean(axis=0)) / np.sqrt(len(replicates) - 1)
    triangle = np.linalg.qr(deviations, mode="r")
    return solve_triangular(triangle, np.eye(len(triangle))).T


def efficient_whitener(first: Floats, variance: Floats) -> tuple[Floats, int]:
    """Return A such that A'A is the inverse of `variance`, and the number of floored directions.

    A = (F V F')^(-1/2) F, where V is `variance` and F is the `first` whitener, which puts the
    moments on a common scale. A direction with almost no variance would take almost all the weight,
    so each eigenvalue of F V F' is raised to at least `LEAST_VARIANCE` times their mean.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(first @ variance @ first.T)
    floor = LEAST_VARIANCE * eigenvalues.mean()
    scaled = eigenvectors / np.sqrt(np.maximum(eigenvalues, floor))
    return scaled @ eigenvectors.T @ first, int((eigenvalues < floor).sum())
