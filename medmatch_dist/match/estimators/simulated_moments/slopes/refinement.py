"""The last steps to the minimum, taken with the Jacobian that the standard errors need anyway.

The search's derivatives come from few draws and long steps. They bring it to within about a
standard error of the minimum, but no closer where the objective is flat and curved, as it is in the
scale of utility. The Jacobian of `jacobian.py` is far more accurate, and is the costliest part of
an estimate. So it is computed once, at the end of the search. It then serves for a few Gauss-Newton
steps, and, if those were short, for the standard errors too.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.recipes import residual_noise
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import (
    SIGNAL,
    Differences,
    Jacobians,
)
from medmatch_dist.match.estimators.simulated_moments.slopes.separation import find_separation
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.gauss_newton import steps_with_one_jacobian


class Slopes(NamedTuple):
    """The moments' Jacobians at some parameters, which are the anchor of their `coordinates`.

    `separation` holds the terms that the data cannot bound, which have no coordinate.
    """

    coordinates: Coordinates
    separation: Separation
    jacobians: Jacobians

    def within(self, space: ParameterSpace) -> Coordinates:
        """The same coordinates, with the user's bounds."""
        return Coordinates(
            space, self.coordinates.anchor, self.coordinates.pivot, self.separation.leads
        )


def inference_coordinates(
    space: ParameterSpace, values: Floats, separation: Separation
) -> Coordinates:
    """Coordinates in which no separated term moves, and none is the pivot."""
    pivot = Coordinates.around(space, np.where(separation.involved, 0.0, values)).pivot
    return Coordinates(space, values, pivot, separation.leads)


def measure_slopes(
    estimator: Estimator, simulator: Simulator, values: Floats, expect_more: Callable[[int], None]
) -> Slopes:
    """`expect_more` is told of any unforeseen draws, for the display of time left."""
    separation = find_separation(simulator, estimator.design, estimator.space, values)
    coordinates = inference_coordinates(estimator.space.unrestricted(), values, separation)
    jacobians = Differences(simulator, coordinates).jacobians(expect_more)
    return Slopes(coordinates, separation, jacobians)


def refine(
    simulator: Simulator, space: ParameterSpace, slopes: Slopes, draws: int
) -> tuple[Floats, Slopes | None]:
    """Return the minimum of the objective at `draws`, and the slopes there.

    They are None if the minimum is further away than the Jacobian's own steps reached, since they
    must then be measured again.
    """
    bounded, pair = slopes.within(space), slopes.jacobians.pair
    start = bounded.geometry.box.clip(bounded.origin)
    point = steps_with_one_jacobian(
        lambda points: simulator.residuals(bounded.parameters(points), draws),
        start,
        pair.mean(axis=0),
        bounded.geometry,
        residual_noise(draws),
    )
    if np.array_equal(point, start):
        return bounded.anchor, slopes
    values = bounded.parameters(point[None])[0]
    if np.linalg.norm(pair.mean(axis=0) @ (point - start)) > SIGNAL:
        return values, None
    old, separation = slopes.coordinates, slopes.separation
    new = Coordinates(old.space, values, old.pivot, separation.leads)
    return values, Slopes(
        new, separation, slopes.jacobians._replace(pair=pair @ old.slopes_in(new))
    )
