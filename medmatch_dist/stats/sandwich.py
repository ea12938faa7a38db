"""The covariance of a minimum-distance estimator whose Jacobian is itself simulated."""

import numpy as np
from scipy.linalg import eigh
from scipy.special import stdtrit

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.normal import root

# A direction in parameter space is unusable if more than this share of its information is noise.
UNUSABLE_NOISE = 0.25
# The share of its variance that a quantity may draw from unusable directions.
_MAX_UNUSABLE_SHARE = 0.1
_CHANCE = 0.001  # that noise alone gives a quantity too large a part in such a direction
_MOST_BY_CHANCE = 10.0  # times the rest of its variance


def noise_shares(jacobian: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Return the share of G'G that is `noise` in some directions, and those directions as columns.

    The directions A satisfy A' G'G A = I, so that (G'G)^-1 = A A'.
    """
    # The floor is added to both matrices, so that a direction that moves no moment is pure noise.
    floor = 1e-12 * max(float(np.sum(jacobian**2)), 1.0) * np.eye(jacobian.shape[1])
    shares, directions = eigh(noise + floor, jacobian.T @ jacobian + floor)
    return np.clip(shares, 0.0, 1.0), directions


class Sandwich:
    """The covariance B^-1 G' V G B^-1, for the moments' Jacobian G and variance V.

    The moments must be whitened, so that the weight matrix is the identity.

    B would be G'G if G were exact. Noise in G passes for information, and would shrink the errors
    when in truth it makes the estimate less precise. So B is G'G less the part that is noise.

    Attributes:
        jacobian: G.
        noise_share: The largest share of G'G, over all directions, that is noise.
    """

    def __init__(self, jacobian: Floats, noise: Floats, variance: Floats) -> None:
        """`jacobian` is (moments, parameters), and `noise` is the part of G'G that is noise."""
        shares, directions = noise_shares(jacobian, noise)
        self._unusable = shares > UNUSABLE_NOISE
        self._scores = jacobian @ directions  # orthonormal columns
        self._directions = directions / np.where(self._unusable, 1.0, 1 - shares)
        self._projected_variance = self._scores.T @ variance @ self._scores
        # Noise also tilts these directions, towards quantities that have no part in them.
        spare = max(len(jacobian) - len(shares), 0) + 1
        tilt = stdtrit(spare, _CHANCE / 2) ** 2 / spare
        self._by_chance = min(tilt * shares[self._unusable].sum(), _MOST_BY_CHANCE)
        self.jacobian = jacobian
        self.noise_share = float(shares.max())

    def sensitivity(self, gradients: Floats) -> Floats:
        """Return D B^-1 G', which is how far each quantity moves with each observed moment.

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
        unreliable &= from_unusable > self._by_chance * squares[:, ~self._unusable].sum(axis=1)
        covariance[unreliable, :] = covariance[:, unreliable] = np.nan
        return covariance
