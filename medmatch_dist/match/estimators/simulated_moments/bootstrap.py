"""The bootstrap of the estimator: new matches at the estimate, each with a search of its own."""

from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import ALL_MARKETS, BOOTSTRAP, AllMarkets, Estimator
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.standard_errors import (
    linear_estimates,
)
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.runtime.pool import Cache, SerialPool, Task

_DRAW_MEMORY = 2**28  # bytes of one replicate's draws that its worker keeps


def replicate_tasks(
    estimator: Estimator,
    simulator: Simulator,
    point: Floats,
    separation: Separation,
    seeds: list[int],
    draws: int,
) -> list[Task]:
    first_stage, space = estimator.design.first_stage, estimator.space
    observed = redrawn_moments(simulator, first_stage, point, len(seeds), BOOTSTRAP)
    starts = linear_estimates(simulator, space, point, separation, observed)
    return [
        Task(
            _estimate_again,
            ALL_MARKETS,
            number,
            (replace(simulator.moments, observed=moments), start, seed, draws),
        )
        for number, (moments, start, seed) in enumerate(zip(observed, starts, seeds, strict=True))
    ]


def _estimate_again(
    held: AllMarkets, cache: Cache, moments: MomentSet, start: Floats, seed: int, draws: int
) -> Floats:
    """One replicate's estimate, followed by its objective. It has simulation draws of its own."""
    pool = SerialPool({market.name: market for market in held.markets}, _DRAW_MEMORY)
    criterion = Criterion(Simulator(held.markets, moments, pool, seed), start, None, lambda _: None)
    search = Search(criterion, held.space, Estimate(draws=draws))
    found = search.minimize(search.gauss_newton_only(), [start])
    return np.append(found.values, criterion.best.objective)
