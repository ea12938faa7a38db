"""The variance of the moments, by two bootstraps.

The conditional bootstrap keeps the observed residents and programs, and matches them again under
new unobservables. The paper's also resamples residents and programs. Both estimate any first stage
again in each replicate, so that its error is carried into the standard errors.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import (
    Shard,
    blocks,
    draw_unobserved,
    shard_unobserved,
    simulate,
)
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream


class Variances(NamedTuple):
    """Covariances of the moments at one parameter vector.

    Attributes:
        simulation: Of the mean over the objective's draws.
        conditional: Of observed less simulated moments, given the residents and programs.
    """

    simulation: Floats
    conditional: Floats


def conditional_variances(
    simulator: Simulator,
    first_stage: FirstStage | None,
    point: Floats,
    count: int,
    draws: int,
    purpose: str,
    sampled: Floats | None = None,
) -> Variances:
    """The variances over `count` new matches of the observed residents and programs.

    `sampled` holds their `redrawn_moments`, if those have been simulated already.
    """
    if sampled is None:
        sampled = redrawn_moments(simulator, first_stage, point, count, purpose)
    redrawn = sampled
    if first_stage is not None:
        redrawn = redrawn_moments(simulator, None, point, count, purpose)
    simulation = _covariance(redrawn) / draws
    return Variances(simulation, _covariance(sampled) + simulation)


def redrawn_moments(
    simulator: Simulator, first_stage: FirstStage | None, point: Floats, count: int, purpose: str
) -> Floats:
    """The moments of `count` simulated data sets, each with its own error in any first stage."""
    errors: Floats = np.zeros((count, 0))
    if first_stage is not None:
        errors = first_stage.wild_errors(count, simulator.seed, purpose)
    return simulator.replicates(_conditional, point, errors, purpose)


def resampled_variance(
    simulator: Simulator, first_stage: FirstStage | None, point: Floats, count: int
) -> Floats:
    """Appendix B.2.1's V, for which the programs and the residents are resampled too."""
    purpose, errors = "sampled", np.zeros((count, 0))
    if first_stage is not None:
        moves = []
        for shard in blocks(simulator.seed, purpose, count):
            chosen = {market.name: _resamples(market, shard) for market in simulator.markets}
            moves += [
                first_stage.resampled_error({name: rows[draw] for name, rows in chosen.items()})
                for draw in range(shard.draws)
            ]
        errors = np.array(moves)
    return _covariance(simulator.replicates(_resampled, point, errors, purpose))


def _covariance(replicates: Floats) -> Floats:
    return np.atleast_2d(np.cov(replicates.T))


def _conditional(
    market: Market, cache: Cache, shard: Shard, point: Floats, errors: Floats
) -> Floats:
    """One market's moments in each replicate of the conditional bootstrap.

    Residents choose by the true control, and the moments use the estimated one.
    """
    unobserved = shard_unobserved(market, cache, shard)
    if errors.size:
        unobserved = _with_control(market, point, unobserved, _control_errors(market, errors))
    matches = simulate(market, point, unobserved)
    return np.array([total_moments(market, match[None]) for match in matches]) / market.residents


def _resamples(market: Market, shard: Shard) -> Ints:
    """The programs of each replicate, as positions among those that have seats.

    The driver draws the same ones, in order to estimate the first stage on them.
    """
    offered = np.count_nonzero(market.capacity)
    rng = stream(shard.seed, f"{shard.purpose} programs", market.name, shard.block)
    return rng.integers(offered, size=(shard.draws, offered))


def _resampled(market: Market, cache: Cache, shard: Shard, point: Floats, errors: Floats) -> Floats:
    """One market's moments in each replicate of the paper's bootstrap."""
    rng = stream(shard.seed, shard.purpose, market.name, shard.block)
    demand = market.residents / market.capacity.sum()
    resamples = np.flatnonzero(market.capacity)[_resamples(market, shard)]
    replicates = []
    for programs, error in zip(resamples, errors, strict=True):
        seats = market.capacity[programs].sum()
        # The paper's binomial needs at least as many seats as residents.
        size = max(1, rng.binomial(seats, demand) if demand <= 1 else round(seats * demand))
        economy = market.take(rng.integers(market.residents, size=size), programs)
        unobserved = draw_unobserved(economy, rng, 1)
        if error.size and market.control is not None:
            change = -_control_errors(market, error[None])[:, programs]
            unobserved = _with_control(market, point, unobserved, change)
            traits = economy.program_traits.copy()
            traits[:, market.control.trait] += change[0]
            economy = replace(economy, program_traits=traits)
        replicates.append(total_moments(economy, simulate(economy, point, unobserved)) / size)
    return np.array(replicates)


def _control_errors(market: Market, errors: Floats) -> Floats:
    """The change in each program's control (column) for each row of first-stage `errors`.

    The sum is written out, because BLAS rounds differently from one machine to the next.
    """
    assert market.control is not None
    return np.sum(errors[:, None, :] * market.control.regressors, axis=2)


def _with_control(
    market: Market, point: Floats, unobserved: Unobserved, change: Floats
) -> Unobserved:
    """All residents value the control alike, so a change in it joins the program unobservable."""
    moved = unobserved.quality + market.layout.split(point).utility[-1] * change
    return unobserved._replace(quality=moved.astype(np.float32))
