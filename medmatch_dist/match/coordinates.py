"""The coordinates in which the optimizers and the Jacobian work.

The paper fixes the program unobservable's standard deviation at 1. The data say little about the
resulting scale, so in those terms the objective is a long, bent valley. Here that standard
deviation is one more coordinate, and the most important utility coefficient (the *pivot*) is held
still instead. The other coordinates are then ratios, which the data do determine, and the weak
direction is a single axis that ends at zero rather than running off to infinity.

Every coordinate is scaled by the spread of its term. A taste's or the unobservable's standard
deviation s enters as sqrt(s^2 + KNEE^2) - KNEE: moments move with the variance near zero, so with
s itself zero would be a stationary point that traps a search.
"""

from typing import Self

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.arrays import Floats
from medmatch_dist.match.parameters import ParameterSpace
from medmatch_dist.optimize.differences import Geometry
from medmatch_dist.optimize.problem import Box

KNEE = 0.2
REACH = 0.3
UNOBSERVABLE = -1  # its place after the parameters. As the pivot, it gives the paper's own terms


class Coordinates:
    """A chart round `anchor`, in which utility there has a standard deviation of one.

    With `pivot` None nothing is held still, and every direction of utility is within reach.

    Attributes:
        origin: The anchor's coordinates.
        geometry: The bounds and the metric in these coordinates.
        free: Which of the parameters, and last the unobservable, have a coordinate.
    """

    def __init__(self, space: ParameterSpace, anchor: Floats, pivot: int | None) -> None:
        self.space, self.pivot = space, pivot
        self._scales = np.append(space.scales, True)
        self._bent = np.append(space.part == "taste_sd", True)
        self._logged = np.append(space.part == "human_capital_sd", False)
        self.free = np.append(~space.fixed, True)
        if pivot is not None:
            self.free[pivot] = False
        size = space.utility_scale(anchor)
        self._unit = np.append(space.unit, 1.0) / np.where(self._scales, size, 1.0)
        self._anchor = self._encode(np.append(anchor, 1.0))

        lower, upper = (
            np.append(space.lower, size / space.scale_limit),
            np.append(space.upper, np.inf),
        )
        if pivot == UNOBSERVABLE:
            widest = np.append(space.scale_limit / space.own_unit, np.inf)
            held = np.abs(np.append(anchor, 1.0))
            widest = np.where(self._scales, np.maximum(widest, 2 * held), np.inf)
            lower, upper = np.maximum(lower, -widest), np.minimum(upper, widest)
        else:
            # Only a sign survives rescaling. `parameters` enforces the other bounds.
            loose = np.append(space.scales, False)
            lower = np.where(loose, np.where(lower >= 0, 0.0, -np.inf), lower)
            upper = np.where(loose, np.where(upper <= 0, 0.0, np.inf), upper)
        box = Box(self._encode(lower)[self.free], self._encode(upper)[self.free])
        metric = block_diag(space.metric, 1.0)[np.ix_(self.free, self.free)]
        self.geometry = Geometry(box, metric, REACH)
        self.origin = self._anchor[self.free]

    @classmethod
    def around(cls, space: ParameterSpace, anchor: Floats, pivot: int | None = None) -> Self:
        """The best chart here. `pivot` is kept if it is still nearly as good as any."""
        weight = space.utility_weights(anchor)
        if scale_is_pinned(space, anchor) or weight.max() < 0.05 * space.utility_scale(anchor):
            return cls(space, anchor, UNOBSERVABLE)
        if pivot is None or pivot == UNOBSERVABLE or weight[pivot] < 0.6 * weight.max():
            pivot = int(weight.argmax())
        return cls(space, anchor, pivot)

    def parameters(self, points: Floats) -> Floats:
        """(points, parameters) in the paper's normalisation, from (points, coordinates)."""
        values = self._decode(points)
        values = np.where(self._scales, values / values[:, [UNOBSERVABLE]], values)[:, :-1]
        return np.clip(values, self.space.lower, self.space.upper)

    def locate(self, values: Floats) -> Floats:
        """The coordinates of other parameters, in a chart whose pivot is the unobservable."""
        assert self.pivot == UNOBSERVABLE
        return self._encode(np.append(values, 1.0))[self.free]

    def gradients(self) -> Floats:
        """(parameters, coordinates) at the origin. Zero for a taste with no spread at all."""
        values = self._decode(self.origin[None])[0]
        scaled = values * self._unit
        slope = np.where(self._logged, scaled, 1.0)
        bent = self._bent & (scaled > 0)
        slope[self._bent] = 0.0
        slope[bent] = (self._anchor[bent] + KNEE) / scaled[bent]
        gradients = np.diag(slope / self._unit)
        gradients[:, UNOBSERVABLE] -= self._scales * values * gradients[-1, -1]
        return gradients[:-1, self.free]

    def direction(self) -> tuple[Floats, Floats]:
        """The utility parameters as encoded at the origin, and (parameters, coordinates) gradients
        of them when utility's observed part is rescaled to keep its spread.

        Unlike the coordinates, these do not single out a pivot, and unlike the parameters they are
        free of the scale. So a term is near zero here just when its share of utility is.
        """
        scales, bent, encoded = self._scales[:-1], self._bent[:-1], self._anchor[:-1]
        effects = scales * (self._decode(self.origin[None])[0] * self._unit)[:-1]
        growth, pull = effects.copy(), self.space.metric @ effects
        spread = effects @ pull
        growth[bent] = effects[bent] ** 2 / (encoded[bent] + KNEE)
        pull[bent] = encoded[bent] + KNEE
        gradients = np.eye(len(effects)) - np.outer(growth, pull) / spread
        return encoded, np.column_stack([gradients, np.zeros(len(effects))])[:, self.free]

    def unobservable_sd(self, coordinate: float) -> float:
        """Its standard deviation relative to the anchor's, given the last coordinate."""
        point = np.append(self.origin[:-1], coordinate)
        return float(self._decode(point[None])[0, UNOBSERVABLE])

    def _encode(self, values: Floats) -> Floats:
        scaled = values * self._unit
        scaled[self._bent] = np.hypot(scaled[self._bent], KNEE) - KNEE
        with np.errstate(divide="ignore"):
            scaled[self._logged] = np.log(np.maximum(scaled[self._logged], 0))
        return scaled

    def _decode(self, points: Floats) -> Floats:
        scaled = np.tile(self._anchor, (len(points), 1))
        scaled[:, self.free] = points
        scaled[:, self._bent] = unbent(scaled[:, self._bent])
        scaled[:, self._logged] = np.exp(scaled[:, self._logged])
        return scaled / self._unit


def unbent(coordinate: Floats) -> Floats:
    """The standard deviation that a coordinate stands for."""
    inside = np.maximum(coordinate, 0)
    return np.sqrt(inside * (inside + 2 * KNEE))


def scale_is_pinned(space: ParameterSpace, values: Floats) -> bool:
    """Whether a fixed value, or a bound close by, ties down the scale of utility."""
    near = np.minimum(values - space.lower, space.upper - values) < 0.2 * np.abs(values)
    return bool((space.scales & near).any())
