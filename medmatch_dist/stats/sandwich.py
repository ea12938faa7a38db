"""The covariance of a minimum-distance estimator whose Jacobian is itself simulated."""

import numpy as np
from scipy.linalg import eigh

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.dependence import root

UNUSABLE_NOISE = 0.25  # a direction's information is mostly real only well below this share
_TAINT = 0.1  # the share of its variance that a quantity may draw from unusable directions


class Sandwich:
    """(G'G)^-1 G' V G (G'G)^-1, with moments whitened so that the weight matrix is the identity.

    Noise in G passes for information and shrinks the errors. Two estimates of G from independent
    draws reveal it: their mean is used, and half their difference is distributed as its noise.

    Attributes:
        jacobian: The mean of the two.
        noise_share: The largest share of G'G, over all directions, that is noise.
    """

    def __init__(self, first: Floats, second: Floats, variance: Floats) -> None:
        """`first` and `second` are (moments, parameters); `variance` is (moments, moments)."""
        jacobian, noise = (first + second) / 2, (first - second) / 2
        # In both matrices, so that a direction that moves no moment counts as pure noise.
        floor = 1e-12 * max(float(np.sum(jacobian**2)), 1.0) * np.eye(jacobian.shape[1])
        shares, self._axes = eigh(noise.T @ noise + floor, jacobian.T @ jacobian + floor)
        self._unusable = shares > UNUSABLE_NOISE
        self._scores = jacobian @ self._axes  # orthonormal columns
        self._filling = self._scores.T @ variance @ self._scores
        self.jacobian = jacobian
        self.noise_share = float(min(shares.max(), 1.0))

    def sensitivity(self, gradients: Floats) -> Floats:
        """(quantities, moments): how far each quantity moves with each observed moment."""
        return gradients @ self._axes @ self._scores.T

    def factor(self) -> Floats:
        """R with R'R the parameters' covariance, even along directions that are mostly noise."""
        return root(self._filling) @ self._axes.T

    def covariance(self, gradients: Floats) -> Floats:
        """The covariance of quantities with these gradients: (quantities, parameters).

        A quantity that leans on a direction which is mostly noise gets NaN.
        """
        loadings = gradients @ self._axes
        covariance = loadings @ self._filling @ loadings.T
        squares = loadings**2
        tainted = squares[:, self._unusable].sum(axis=1) > _TAINT * squares.sum(axis=1)
        covariance[tainted, :] = covariance[:, tainted] = np.nan
        return covariance
