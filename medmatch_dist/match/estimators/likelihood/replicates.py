"""One replicate of the bootstrap: a new match at the estimate, and its own maximum likelihood."""

from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import BOOTSTRAP, AllMarkets
from medmatch_dist.match.estimators.likelihood.likelihood import (
    Encoding,
    Likelihood,
    with_first_stage_error,
)
from medmatch_dist.match.estimators.likelihood.search import fit
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.runtime.pool import Cache, SerialPool
from medmatch_dist.runtime.streams import stream


def estimate_again(
    held: AllMarkets, cache: Cache, values: Floats, error: Floats, seed: int
) -> Floats:
    """Return the replicate's parameters, followed by its log likelihood.

    Residents choose by the true control, and the estimate uses one with the first stage's `error`.
    """
    drawn = []
    for market in held.markets:
        unobserved = draw_unobserved(market, stream(seed, BOOTSTRAP, market.name), 1)
        matched = replace(market, observed=simulate(market, values, unobserved)[0])
        drawn.append(with_first_stage_error(matched, error) if error.size else matched)
    encoding, pool = Encoding.of(held.space), SerialPool({m.name: m for m in drawn}, 0)
    at = fit(Likelihood(drawn, encoding, pool)).final.at
    return np.append(encoding.values(at.point), at.value)
