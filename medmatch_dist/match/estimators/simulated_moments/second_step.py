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
) -> tuple[SearchResult, dict[str, Any]]:
    """The search under efficient weights, and the record from which they can be made again."""

    def weigh(name: str, values: Floats, count: int, later: int) -> dict[str, Any]:
        cost = criterion.cost(1 + (estimator.design.first_stage is not None), count)
        criterion.begin(name, 1, cost, later)
        floored = reweight(estimator, criterion.simulator, values, count)
        at = dict(zip(estimator.space.names, values.tolist(), strict=True))
        return {"at": at, "draws": count, "floored": floored}

    stages = search.second_step()
    searching = sum(stage.cost for stage in stages)
    weighing = criterion.cost(1, draws.final)
    weigh("rough efficient weights", first_step, draws.rough, later + searching + weighing)
    found = search.minimize(stages, [first_step], later + weighing)
    return found, weigh("efficient weights", found.values, draws.final, later)
