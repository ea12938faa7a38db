"""The covariance of a minimum-distance estimator whose Jacobian is itself simulated."""

import numpy as np
from scipy.linalg import eigh

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.normal import root

# A direction in parameter space is unusable if more than this share of its information is noise.
UNUSABLE_NOISE = 0.25
# The share of its variance that a quantity may draw from unusable directions.
_MAX_UNUSABLE_SHARE = 0.1


class Sandwich:
    """The covariance (G'G)^-1 G' V G (G'G)^-1, for the moments' Jacobian G and variance V.

    The moments must be whitened, so that the weight matrix is the identity.

    Noise in G passes for information and shrinks the errors. Two estimates of G from independent
    draws reveal it: their mean is used, and half their difference is distributed as its noise.

    Attributes:
        jacobian: The mean of the two estimates of G.
        noise_share: The largest share of G'G, over all directions, that is noise.
    """

    def __init__(self, first: Floats, second: Floats, variance: Floats) -> None:
        """`first` and `second` are (moments, parameters); `variance` is (moments, moments)."""
        jacobian, noise = (first + second) / 2, (first - second) / 2
        # The floor is added to both matrices, so that a direction that moves no moment counts as
        # pure noise. The eigenvectors A satisfy A' G'G A = I, so that (G'G)^-1 = A A'.
        floor = 1e-12 * max(float(np.sum(jacobian**2)), 1.0) * np.eye(jacobian.shape[1])
        shares, self._directions = eigh(noise.T @ noise + floor, jacobian.T @ jacobian + floor)
        self._unusable = shares > UNUSABLE_NOISE
        self._scores = jacobian @ self._directions  # orthonormal columns
        self._projected_variance = self._scores.T @ variance @ self._scores
        self.jacobian = jacobian
        self.noise_share = float(min(shares.max(), 1.0))

    def sensitivity(self, gradients: Floats) -> Floats:
        """Return D (G'G)^-1 G', which is how far each quantity moves with each observed moment.

        D is `gradients`, of shape (quantities, parameters).
        """
        return gradients @ self._directions @ self._scores.T

    def factor(self) -> Floats:
        """Return R such that R'R is the parameters' covariance, unusable directions included."""
        return root(self._projected_variance) @ self._directions.T

    def covariance(self, gradients: Floats) -> Floats:
        """Return D C D', for `gradients` D and the parameters' covariance C.

        D has shape (quantities, parameters). A quantity that depends too much on unusable
        directions gets NaN in its row and column.
        """
        loadings = gradients @ self._directions
        covariance = loadings @ self._projected_variance @ loadings.T
        squares = loadings**2
        from_unusable = squares[:, self._unusable].sum(axis=1)
        unreliable = from_unusable > _MAX_UNUSABLE_SHARE * squares.sum(axis=1)
        covariance[unreliable, :] = covariance[:, unreliable] = np.nan
        return covariance
