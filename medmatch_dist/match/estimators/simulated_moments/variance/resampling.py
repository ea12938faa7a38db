"""The variance of the moments by the paper's bootstrap, which resamples programs and residents.

If programs recur, each is resampled with all its years. It is then drawn a Poisson number of times,
with a mean of 1, which every market can work out from the program's id alone.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import pdtr

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    control_errors,
    covariance_of,
    with_control,
)
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import Shard, blocks, draw_unobserved, simulate
from medmatch_dist.match.model.sharing import uniforms
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream

_PURPOSE = "sampled"
_POISSON = pdtr(np.arange(20), 1.0)


def resampled_variance(simulator: Simulator, design: Design, point: Floats, count: int) -> Floats:
    """Appendix B.2.1's V. The driver draws the same resamples, for the first stage."""
    by_id, errors = design.quality_columns.has_program, np.zeros((count, 0))
    if (first_stage := design.first_stage) is not None:
        moves = []
        for shard in blocks(simulator.seed, _PURPOSE, count):
            chosen = {m.name: resamples(m, shard, by_id) for m in simulator.markets}
            moves += [
                first_stage.resampled_error({name: rows[draw] for name, rows in chosen.items()})
                for draw in range(shard.draws)
            ]
        errors = moves + first_stage.shared_errors(count, simulator.seed, _PURPOSE)
    replicator = partial(_resampled, by_id)
    return covariance_of(simulator.replicates(replicator, point, errors, _PURPOSE))


def resamples(market: Market, shard: Shard, by_id: bool) -> list[Ints]:
    """The programs of each replicate, as positions among those that have seats.

    If a resample `by_id` leaves the market no program, it keeps them all.
    """
    offered = np.count_nonzero(market.capacity)
    if not by_id:
        rng = stream(shard.seed, f"{shard.purpose} programs", market.name, shard.block)
        return list(rng.integers(offered, size=(shard.draws, offered)))
    rng = stream(shard.seed, f"{shard.purpose} programs", "", shard.block)
    salts = rng.integers(2**64, size=(shard.draws, 1), dtype=np.uint64)
    times = np.searchsorted(
        _POISSON, uniforms(market.quality_groups[0, market.capacity > 0] + salts)
    )
    return [np.repeat(np.arange(offered), each if each.any() else 1) for each in times]


def _resampled(
    by_id: bool, market: Market, cache: Cache, shard: Shard, point: Floats, errors: Floats
) -> Floats:
    """One market's moments in each replicate."""
    rng = stream(shard.seed, shard.purpose, market.name, shard.block)
    demand, seated = market.residents / market.capacity.sum(), np.flatnonzero(market.capacity)
    replicates = []
    for draw, (chosen, error) in enumerate(
        zip(resamples(market, shard, by_id), errors, strict=True)
    ):
        programs = seated[chosen]
        seats = market.capacity[programs].sum()
        # The paper's binomial needs at least as many seats as residents.
        size = max(1, rng.binomial(seats, demand) if demand <= 1 else round(seats * demand))
        economy = market.take(rng.integers(market.residents, size=size), programs)
        if by_id:  # each copy of a program is a new program, which is the same in all its years
            copy = np.arange(len(chosen)) - np.searchsorted(chosen, chosen)
            economy.quality_groups[0] += copy.astype(np.uint64)
        own = shard._replace(block=shard.rows.start + draw)
        unobserved = own.shared(economy, draw_unobserved(economy, rng, 1))
        if error.size and market.control is not None:
            change = -control_errors(market, error[None])[:, programs]
            unobserved = with_control(market, point, unobserved, change)
            traits = economy.program_traits.copy()
            traits[:, market.control.trait] += change[0]
            economy = replace(economy, program_traits=traits)
        replicates.append(total_moments(economy, simulate(economy, point, unobserved)) / size)
    return np.array(replicates)
