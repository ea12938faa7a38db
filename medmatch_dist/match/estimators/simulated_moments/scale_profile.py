"""The objective as all of utility is scaled, with and without fitting everything else again."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.recipes import descent_options
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.gauss_newton import gauss_newton
from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.runtime.streams import stream
from medmatch_dist.workflow.analysis import AnalysisContext

_ITERATIONS, _PAIRS, _MOST_PAIRS = 8, 64, 1024


def scale_profile(
    simulator_for: Callable[[AnalysisContext, int], Simulator],
    space: ParameterSpace,
    context: AnalysisContext,
    factors: Sequence[float],
) -> Floats:
    """A row for each factor, with both objectives. `simulator_for` takes the draws to expect."""
    draws = context.draws
    space = replace(space.unrestricted(), scale_limit=np.inf)
    simulator = simulator_for(context, len(factors) * (4 * _most_pairs(draws) + 20 * draws))
    rows = []
    for factor in sorted(set(factors)):
        scaled = np.where(space.in_utility_units, factor, 1.0) * context.point
        plain = np.sum(simulator.residuals(scaled[None], draws) ** 2)
        rows.append((factor, plain, min(plain, _refit(simulator, space, scaled, draws))))
    return np.array(rows)


def _most_pairs(draws: int) -> int:
    """Slopes need be no more precise than the objective."""
    return min(_MOST_PAIRS, 16 * draws)


def _refit(simulator: Simulator, space: ParameterSpace, start: Floats, draws: int) -> float:
    """The least objective at which the observed part of utility has the spread of `start`."""
    coordinates = Coordinates(space, start, int(space.utility_weights(start).argmax()))
    box, metric, reach = coordinates.geometry
    if len(metric) == 1:
        return np.inf

    def parameters(points: Floats) -> Floats:
        whole = np.column_stack([points, np.full(len(points), coordinates.origin[-1])])
        values = coordinates.parameters(whole)
        back = [[space.observed_spread(start) / space.observed_spread(v)] for v in values]
        return np.where(space.in_utility_units, values * back, values)

    def differences(ahead: Floats, behind: Floats) -> Floats:
        found = simulator.differences(parameters(ahead), parameters(behind), "scale profile")
        return found @ simulator.moments.whitener.T

    minimum, _ = gauss_newton(
        lambda points: simulator.residuals(parameters(points), draws),
        differences,
        coordinates.origin[:-1],
        Geometry(Box(box.lower[:-1], box.upper[:-1]), metric[:-1, :-1], reach),
        descent_options(_ITERATIONS, draws, _PAIRS, _most_pairs(draws)),
        stream(simulator.seed, "scale profile signs"),
    )
    return minimum.value
