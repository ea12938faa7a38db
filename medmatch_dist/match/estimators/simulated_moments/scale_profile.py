"""The objective as all of utility is scaled, with and without fitting everything else again."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.recipes import descent_options
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.differences import Geometry
from medmatch_dist.optimize.gauss_newton import gauss_newton
from medmatch_dist.optimize.problem import Box
from medmatch_dist.workflow.analysis import AnalysisContext

_ITERATIONS, _JACOBIAN_DRAWS = 5, 40


def scale_profile(
    simulator_for: Callable[[AnalysisContext, int], Simulator],
    space: ParameterSpace,
    context: AnalysisContext,
    factors: Sequence[float],
) -> Floats:
    """A row for each factor, with both objectives. `simulator_for` takes the draws to expect."""
    draws, rough = context.draws, min(context.draws, _JACOBIAN_DRAWS)
    space = replace(space.unrestricted(), scale_limit=np.inf)
    simulator = simulator_for(
        context, len(factors) * 3 * (2 * len(space.names) * rough + 5 * draws)
    )
    rows = []
    for factor in sorted(set(factors)):
        scaled = np.where(space.in_utility_units, factor, 1.0) * context.point
        plain = np.sum(simulator.residuals(scaled[None], draws) ** 2)
        rows.append((factor, plain, min(plain, _refit(simulator, space, scaled, draws, rough))))
    return np.array(rows)


def _refit(
    simulator: Simulator, space: ParameterSpace, start: Floats, draws: int, rough: int
) -> float:
    """The least objective at which the observed part of utility has the spread of `start`."""
    coordinates = Coordinates(space, start, int(space.utility_weights(start).argmax()))
    box, metric, reach = coordinates.geometry
    if len(metric) == 1:
        return np.inf

    def residuals(count: int, points: Floats) -> Floats:
        whole = np.column_stack([points, np.full(len(points), coordinates.origin[-1])])
        values = coordinates.parameters(whole)
        back = [[space.observed_spread(start) / space.observed_spread(v)] for v in values]
        return simulator.residuals(np.where(space.in_utility_units, values * back, values), count)

    minimum, _ = gauss_newton(
        partial(residuals, draws),
        partial(residuals, rough),
        coordinates.origin[:-1],
        Geometry(Box(box.lower[:-1], box.upper[:-1]), metric[:-1, :-1], reach),
        descent_options(_ITERATIONS, len(simulator.moments.names), draws, rough),
    )
    return minimum.value
