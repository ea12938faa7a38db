"""The sampling distribution of an estimate, in terms that single out no coefficient.

Utility has no unit of its own, so a normal approximation has to hold something still. The search
holds one coefficient, the pivot. An interval must not, since a coefficient that is held still can
never be found to be zero. Nor should it always hold the spread of the program unobservable, as
the paper does: when that spread is small the data barely determine it, and every coefficient would
look weak.

What is held still here is the spread of observed utility. When the unobservable's is the larger,
the two are held still together, so that all of observed utility can be found to be zero. Intervals
for ratios, the warnings about weak terms and the parameter draws of the analyses all come from
this one distribution, and therefore agree with each other.
"""

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import (
    UNOBSERVABLE,
    Coordinates,
    scale_is_pinned,
)
from medmatch_dist.match.inference.distribution import SavedDistribution, spread_evenly
from medmatch_dist.match.inference.ridge import Ridge
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.inference.spreads import KNEE
from medmatch_dist.stats.normal import NORMAL_95
from medmatch_dist.stats.sandwich import Sandwich


class Shares:
    """Each term's share of the spread of utility, with the human-capital parameters beside them.

    There is an entry for every parameter, and a last one for the unobservable. They are encoded as
    in `Coordinates`, but none is a pivot.

    Attributes:
        coordinates: Those of a Jacobian, which do have a pivot.
        centre: Their values at the estimate.
        gradients: (parameters + 1, coordinates): how they move with the given coordinates, once
            utility has been rescaled so that the spread that is held still has not moved.
    """

    def __init__(self, coordinates: Coordinates, separation: Separation) -> None:
        space, anchor = coordinates.space, coordinates.anchor
        self.coordinates = coordinates
        self._whole = Coordinates(space, anchor, None)
        self._pinned = scale_is_pinned(space.unrestricted(), anchor)
        self.centre = coordinates.encoded

        unit, scales = coordinates.unit, np.append(space.in_utility_units, True)
        remainder = unit[:, None] * block_diag(separation.remainder, 1.0) / unit
        effects = scales * (remainder @ (np.append(anchor, 1.0) * unit))
        # How each encoded value grows with the log of the scale, and how half the variance of
        # utility grows with each encoded value.
        self._growth, slope = effects.copy(), block_diag(space.metric, 1.0) @ effects
        self._observed, self._unobserved = effects[:-1] @ slope[:-1], effects[-1] ** 2
        is_sd = coordinates.is_sd
        self._growth[is_sd] = effects[is_sd] ** 2 / (self.centre[is_sd] + KNEE)
        slope[is_sd] = self.centre[is_sd] + KNEE

        moves = remainder[:, coordinates.free]
        observed, unobserved = slope[:-1] @ moves[:-1], slope[-1] * moves[-1]
        if self._pinned:
            rescaling = unobserved / self._unobserved
        elif self._unobserved > self._observed:
            rescaling = (observed + unobserved) / (self._observed + self._unobserved)
        else:
            rescaling = observed / self._observed
        self.gradients = moves - np.outer(self._growth, rescaling)
        self._log_scale = observed / (self._observed or np.nan) - unobserved / self._unobserved

    def distance_from_zero(self, term: int, sandwich: Sandwich) -> float:
        """A utility term's share, in standard errors. NaN if it has no standard error."""
        error = np.sqrt(sandwich.covariance(self.gradients[[term]])[0, 0])
        return np.inf if error == 0 else float(abs(self._growth[term]) / error)

    def scale_interval(self, sandwich: Sandwich) -> tuple[float, float] | None:
        """The 95% range of the factor by which all of utility could be multiplied.

        It is a Wald interval for the unobservable's coordinate. If the unobservable is the larger
        part of utility, it is one for the angle whose tangent is observed over unobserved spread.
        None if the user pinned the scale.
        """
        if self._pinned:
            return None
        if not self._observed:
            return 0.0, np.inf
        margin = NORMAL_95 * np.sqrt(sandwich.covariance(self._log_scale[None])[0, 0])
        if np.isnan(margin):
            return 0.0, np.inf
        if self._unobserved > self._observed:
            tangent = np.sqrt(self._observed / self._unobserved)
            low, high = np.arctan(tangent) + np.array([-1, 1]) * margin / (tangent + 1 / tangent)
            return (
                float(np.tan(max(low, 0.0)) / tangent),
                float(np.tan(high) / tangent) if high < np.pi / 2 else np.inf,
            )
        largest, smallest = (
            self._whole.unobservable_sd(
                self.centre[UNOBSERVABLE] + sign * margin * self._growth[UNOBSERVABLE]
            )
            for sign in (1, -1)
        )
        return 1 / largest, 1 / smallest if smallest > 0 else np.inf

    def parameters_after(self, moves: Floats) -> Floats:
        """(moves, parameters) in the paper's normalisation, after moves in the coordinates."""
        return self._parameters(moves @ self.gradients.T)

    def draw(
        self, saved: SavedDistribution, count: int, rng: np.random.Generator, even: int | None
    ) -> Floats:
        """(count, parameters) within their bounds. The coefficient `even` is `spread_evenly`."""
        factor, curve = saved.factor, saved.ridge
        # The symmetric root is the only one that does not depend on the coordinates.
        _, spreads, axes = np.linalg.svd(factor @ self.gradients.T, full_matrices=False)
        root = axes.T @ (spreads[:, None] * axes)
        normal = rng.standard_normal((count, len(root)))
        changes = (normal if even is None else spread_evenly(normal, root[even])) @ root
        if curve is not None:
            error = np.linalg.norm(factor[:, curve.coordinate])
            z = np.linalg.lstsq(self.gradients, changes.T)[0][curve.coordinate] / error
            on_tangent = np.outer(z, self.tangent(curve, factor))
            changes += self.on_ridge(curve, z) - self.centre - on_tangent
        return self._parameters(changes)

    def on_ridge(self, ridge: Ridge, z: Floats) -> Floats:
        """(z, parameters + 1): the shares at these places along the ridge."""
        space = self.coordinates.space
        points = [Coordinates(space, values, None).encoded for values in ridge.parameters]
        return ridge.interpolate(z, np.array(points))

    def tangent(self, ridge: Ridge, factor: Floats) -> Floats:
        """The change in the shares for each unit of z, if the ridge were straight."""
        along = factor[:, ridge.coordinate]
        return self.gradients @ factor.T @ along / np.linalg.norm(along)

    def _parameters(self, changes: Floats) -> Floats:
        whole = self._whole
        return whole.parameters(whole.geometry.box.clip((self.centre + changes)[:, whole.free]))
