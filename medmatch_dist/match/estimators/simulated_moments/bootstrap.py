"""The bootstrap of the estimator: new matches at the estimate, each with a search of its own."""

from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import ALL_MARKETS, BOOTSTRAP, AllMarkets, Estimator
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Differences
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import inference_coordinates
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.inference.distribution import saved_separation
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize.gauss_newton import damped_move
from medmatch_dist.runtime.pool import Cache, SerialPool, Task
from medmatch_dist.workflow.analysis import AnalysisContext

_LINEAR_DRAWS = 400
_DRAW_MEMORY = 2**28  # bytes of one replicate's draws that its worker keeps


def replicate_tasks(
    estimator: Estimator, simulator: Simulator, context: AnalysisContext, seeds: list[int]
) -> list[Task]:
    first_stage, point = estimator.design.first_stage, context.point
    observed = redrawn_moments(simulator, first_stage, point, len(seeds), BOOTSTRAP)
    starts = _linear_estimates(simulator, estimator.space, context, observed)
    return [
        Task(
            _estimate_again,
            ALL_MARKETS,
            number,
            (replace(simulator.moments, observed=moments), start, seed, context.draws),
        )
        for number, (moments, start, seed) in enumerate(zip(observed, starts, seeds, strict=True))
    ]


def _linear_estimates(
    simulator: Simulator, space: ParameterSpace, context: AnalysisContext, observed: Floats
) -> Floats:
    """For each row of `observed` moments, the estimate if the moments were linear round the point.

    A search from the point itself stops short of its minimum, which would shrink a bootstrap.
    """
    values, found = context.point, context.result.diagnostics if context.is_estimate else {}
    separation = saved_separation(found, space.names)
    coordinates = inference_coordinates(space, values, separation)
    differences, geometry = Differences(simulator, coordinates), coordinates.geometry
    jacobian = differences.along(differences.pilot_steps(), _LINEAR_DRAWS, "linear estimates")
    simulated = simulator.means(values[None], _LINEAR_DRAWS, "linear estimates")[0]
    origin, gaps = geometry.box.clip(coordinates.origin), simulated - observed
    moves = [
        damped_move(
            origin, simulator.moments.whitener @ gap, jacobian, geometry, 4 * geometry.reach
        )
        for gap in gaps
    ]
    return Shares(coordinates, separation).parameters_after(
        origin - coordinates.origin + np.array(moves)
    )


def _estimate_again(
    held: AllMarkets, cache: Cache, moments: MomentSet, start: Floats, seed: int, draws: int
) -> Floats:
    """One replicate's estimate, followed by its objective. It has simulation draws of its own."""
    pool = SerialPool({market.name: market for market in held.markets}, _DRAW_MEMORY)
    criterion = Criterion(Simulator(held.markets, moments, pool, seed), start, None, lambda _: None)
    search = Search(criterion, held.space, Estimate(draws=draws))
    found = search.minimize(search.gauss_newton_only(), [start])
    return np.append(found.values, criterion.best.objective)
