"""The coordinates in which the optimizers and the Jacobian work.

The paper fixes the program unobservable's standard deviation at 1. The data say little about the
resulting scale, so in those terms the objective is a long, curved valley. Here that standard
deviation is one more coordinate, and the most important utility coefficient (the *pivot*) is held
still instead. The other coordinates are then ratios, which the data do determine, and the weak
direction is a single axis that ends at zero rather than running off to infinity.

Every coordinate is scaled by the spread of its term. A standard deviation of tastes or of the
unobservable is encoded as in `inference/spreads.py`.
"""

from collections.abc import Sequence
from typing import Self

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.inference.spreads import KNEE, decoded_sd
from medmatch_dist.optimize.problem import Box, Geometry

REACH = 0.3  # the longest step over which the moments are taken to be roughly linear
UNOBSERVABLE = -1  # its place after the parameters. As the pivot, it gives the paper's own terms


class Coordinates:
    """Coordinates centred on the parameters `anchor`, at which utility has a spread of one.

    With `pivot` None nothing is held still, and every direction of utility is within reach.
    Parameters that are `held` have no coordinate either, and keep their ratio to the pivot.

    Attributes:
        origin: The anchor's coordinates.
        geometry: The bounds and the metric in these coordinates.
        free: Which of the parameters, and last the unobservable, have a coordinate.
        encoded: The anchor's value for each of those, whether or not it has a coordinate.
        unit: What each is multiplied by before it is encoded.
        is_sd: Which are standard deviations that enter as in `inference/spreads.py`.
    """

    def __init__(
        self, space: ParameterSpace, anchor: Floats, pivot: int | None, held: Sequence[int] = ()
    ) -> None:
        self.space, self.anchor, self.pivot = space, anchor, pivot
        self._scales = np.append(space.in_utility_units, True)
        self.is_sd = np.append(space.is_sd, True)
        self._logged = np.append(space.blocks.each("is_sd_ratio"), False)
        self.free = np.append(~space.fixed, True)
        self.free[list(held)] = False
        if pivot is not None:
            self.free[pivot] = False
        size = space.utility_scale(anchor)
        self.unit = np.append(space.unit, 1.0) / np.where(self._scales, size, 1.0)
        self.encoded = self._encode(np.append(anchor, 1.0))

        lower = np.append(space.lower, size / space.scale_limit)
        upper = np.append(space.upper, np.inf)
        if pivot == UNOBSERVABLE:
            widest = np.append(space.scale_limit / space.own_unit, np.inf)
            present = np.abs(np.append(anchor, 1.0))
            widest = np.where(self._scales, np.maximum(widest, 2 * present), np.inf)
            lower, upper = np.maximum(lower, -widest), np.minimum(upper, widest)
        else:
            # These coordinates rescale utility, so of a coefficient's bounds only a restriction on
            # its sign still applies. `parameters` enforces the others.
            loose = np.append(space.in_utility_units, False)
            lower = np.where(loose, np.where(lower >= 0, 0.0, -np.inf), lower)
            upper = np.where(loose, np.where(upper <= 0, 0.0, np.inf), upper)
        box = Box(self._encode(lower)[self.free], self._encode(upper)[self.free])
        metric = block_diag(space.metric, 1.0)[np.ix_(self.free, self.free)]
        self.geometry = Geometry(box, metric, REACH)
        self.origin = self.encoded[self.free]

    @classmethod
    def around(cls, space: ParameterSpace, anchor: Floats, pivot: int | None = None) -> Self:
        """The best coordinates here. `pivot` is kept if it is still nearly as good as any."""
        weight = space.utility_weights(anchor)
        if scale_is_pinned(space, anchor) or weight.max() < 0.05 * space.utility_scale(anchor):
            return cls(space, anchor, UNOBSERVABLE)
        if pivot is None or pivot == UNOBSERVABLE or weight[pivot] < 0.6 * weight.max():
            pivot = int(weight.argmax())
        return cls(space, anchor, pivot)

    def parameters(self, points: Floats) -> Floats:
        """Parameters in the paper's normalisation, with a row for each row of coordinates."""
        values = self._decode(points)
        values = np.where(self._scales, values / values[:, [UNOBSERVABLE]], values)[:, :-1]
        return np.clip(values, self.space.lower, self.space.upper)

    def locate(self, values: Floats) -> Floats:
        """The coordinates of rows of parameters, with utility rescaled to hold the pivot still."""
        assert self.pivot is not None
        values = np.column_stack([values, np.ones(len(values))])
        values[:, self._scales] *= np.append(self.anchor, 1.0)[self.pivot] / values[:, [self.pivot]]
        return self._encode(values)[:, self.free]

    def gradients(self) -> Floats:
        """The derivative of each parameter (row) in each coordinate (column), at the origin.

        It is infinite for a taste with no spread at all, and is then given as zero.
        """
        values = self._decode(self.origin[None])[0]
        scaled = values * self.unit
        slope = np.where(self._logged, scaled, 1.0)
        positive = self.is_sd & (scaled > 0)
        slope[self.is_sd] = 0.0
        slope[positive] = (self.encoded[positive] + KNEE) / scaled[positive]
        gradients = np.diag(slope / self.unit)
        gradients[:, UNOBSERVABLE] -= self._scales * values * gradients[-1, -1]
        return gradients[:-1, self.free]

    def unobservable_sd(self, coordinate: float) -> float:
        """The unobservable's spread at this last coordinate, relative to that at the anchor."""
        point = np.append(self.origin[:-1], coordinate)
        return float(self._decode(point[None])[0, UNOBSERVABLE])

    def _encode(self, values: Floats) -> Floats:
        scaled = values * self.unit
        scaled[..., self.is_sd] = np.hypot(scaled[..., self.is_sd], KNEE) - KNEE
        with np.errstate(divide="ignore"):
            scaled[..., self._logged] = np.log(np.maximum(scaled[..., self._logged], 0))
        return scaled

    def _decode(self, points: Floats) -> Floats:
        scaled = np.tile(self.encoded, (len(points), 1))
        scaled[:, self.free] = points
        scaled[:, self.is_sd] = decoded_sd(scaled[:, self.is_sd])
        scaled[:, self._logged] = np.exp(scaled[:, self._logged])
        return scaled / self.unit


def scale_is_pinned(space: ParameterSpace, values: Floats) -> bool:
    """Whether a fixed value, or a bound close by, ties down the scale of utility."""
    near = np.minimum(values - space.lower, space.upper - values) < 0.2 * np.abs(values)
    return bool((space.in_utility_units & near).any())
