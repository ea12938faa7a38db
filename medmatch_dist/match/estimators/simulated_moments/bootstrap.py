"""The bootstrap of the estimator: new matches at the estimate, each with a search of its own."""

from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import ALL_MARKETS, BOOTSTRAP, AllMarkets, Estimator
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Rounds
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import refine
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.inference.distribution import saved_separation
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.model.sharing import Sharing
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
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
    found = context.result.diagnostics if context.is_estimate else {}
    separation = saved_separation(found, estimator.space.names)
    starts = _linear_estimates(simulator, estimator.space, separation, point, observed)
    common = separation, simulator.sharing, context.draws
    return [
        Task(
            _estimate_again,
            ALL_MARKETS,
            number,
            (replace(simulator.moments, observed=moments), start, seed, *common),
        )
        for number, (moments, start, seed) in enumerate(zip(observed, starts, seeds, strict=True))
    ]


def _linear_estimates(
    simulator: Simulator,
    space: ParameterSpace,
    separation: Separation,
    values: Floats,
    observed: Floats,
) -> Floats:
    """For each row of `observed` moments, the estimate if the moments were linear round the point.

    A search from the point itself stops short of its minimum, which would shrink a bootstrap.
    """
    jacobian = Rounds(simulator, lambda _: separation).for_standard_errors(space, values)
    coordinates = jacobian.within(space)
    geometry, slopes = coordinates.geometry, jacobian.slopes.jacobian
    simulated = simulator.means(values[None], _LINEAR_DRAWS, "linear estimates")[0]
    origin, gaps = geometry.box.clip(coordinates.origin), simulated - observed
    moves = [
        damped_move(origin, simulator.moments.whitener @ gap, slopes, geometry, 4 * geometry.reach)
        for gap in gaps
    ]
    return Shares(coordinates, separation).parameters_after(
        origin - coordinates.origin + np.array(moves)
    )


def _estimate_again(
    held: AllMarkets,
    cache: Cache,
    moments: MomentSet,
    start: Floats,
    seed: int,
    separation: Separation,
    sharing: Sharing,
    draws: int,
) -> Floats:
    """One replicate's estimate, followed by its objective. It has simulation draws of its own."""
    pool = SerialPool({market.name: market for market in held.markets}, _DRAW_MEMORY)
    simulator = Simulator(held.markets, moments, pool, seed, sharing)
    found = refine(simulator, held.space, Rounds(simulator, lambda _: separation), start, draws)
    residuals = moments.whitener @ (found.simulated - moments.observed)
    return np.append(found.values, residuals @ residuals)
