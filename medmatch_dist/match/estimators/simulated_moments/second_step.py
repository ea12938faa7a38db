"""The second step, which searches again under the weights of `variance/weights.py`."""

from typing import Any

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search, SearchResult
from medmatch_dist.match.estimators.simulated_moments.variance.weights import WeightDraws, reweight


def second_step(
    estimator: Estimator,
    criterion: Criterion,
    search: Search,
    first_step: Floats,
    draws: WeightDraws,
    later: int,
) -> SearchResult:
    """The search under rough efficient weights. The final ones are simulated where it ends."""
    stages = search.second_step()
    later += criterion.cost(1, draws.final)
    searching = sum(stage.cost for stage in stages)
    weigh(estimator, criterion, "rough efficient", first_step, draws.rough, later + searching)
    return search.minimize(stages, [first_step], later)


def weigh(
    estimator: Estimator, criterion: Criterion, name: str, values: Floats, draws: int, later: int
) -> dict[str, Any]:
    """Give the criterion efficient weights, and return the record that can make them again."""
    cost = criterion.cost(1 + (estimator.design.first_stage is not None), draws)
    criterion.begin(f"{name} weights", 1, cost, later)
    floored = reweight(estimator, criterion.simulator, values, draws)
    at = dict(zip(estimator.space.names, values.tolist(), strict=True))
    return {"at": at, "draws": draws, "floored": floored}
