"""Preferences at the test economy's truth, written out by hand on the analyses' own draws."""

import numpy as np

from medmatch_dist.match.model.shards import Shard, shard_unobserved
from medmatch_dist.runtime.pool import Cache


def preferences(problem, data, name, count):
    """A market's two tables, and each draw's utility without salary and human capital."""
    people, places = (table[table.market == name].reset_index(drop=True) for table in data)
    design = problem._model.design
    market = next(m for m in [*design.markets, *design.held_out] if m.name == name)
    md, draws = (people.degree == "md").to_numpy(), []
    unobserved = shard_unobserved(market, Cache(0), Shard(0, "analysis", 0, count))
    for error, quality, (taste,) in zip(
        *(part.astype(float) for part in unobserved[:3]), strict=True
    ):
        utility = (
            np.outer(1.5 + taste, np.log(places.beds))
            + 0.8 * np.outer(people.rural_born, places.rural)
            + np.equal.outer(people.birth_state.to_numpy(), places.state.to_numpy())
            + quality
        )
        ability = 0.8 * people.score.to_numpy() + 0.6 * md + np.where(md, 1.3, 1) * error
        draws.append((utility, ability))
    return people, places, draws
