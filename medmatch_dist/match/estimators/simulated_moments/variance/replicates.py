"""The variance of the moments, by the conditional bootstrap.

It keeps the observed residents and programs, and matches them again under new unobservables. Any
first stage is estimated again in each replicate, so that its error reaches the standard errors.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import (
    Shard,
    shard_unobserved,
    simulate,
)
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.moments.sums import total_moments
from medmatch_dist.runtime.pool import Cache

_ERROR_DRAWS = 60  # behind the variance of the simulation, which is a small part of the whole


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
    if simulator.sharing.is_shared:  # the objective's draws do not link the markets
        simulation = simulator.covariance(point, _ERROR_DRAWS, "simulation error") / draws
    elif first_stage is not None:
        simulation = covariance_of(redrawn_moments(simulator, None, point, count, purpose)) / draws
    else:
        simulation = covariance_of(sampled) / draws
    return Variances(simulation, covariance_of(sampled) + simulation)


def redrawn_moments(
    simulator: Simulator, first_stage: FirstStage | None, point: Floats, count: int, purpose: str
) -> Floats:
    """The moments of `count` simulated data sets, each with its own error in any first stage."""
    errors: Floats = np.zeros((count, 0))
    if first_stage is not None:
        errors = first_stage.wild_errors(count, simulator.seed, purpose)
    return simulator.replicates(_conditional, point, errors, purpose)


def covariance_of(replicates: Floats) -> Floats:
    return np.atleast_2d(np.cov(replicates.T))


def _conditional(
    market: Market, cache: Cache, shard: Shard, point: Floats, errors: Floats
) -> Floats:
    """One market's moments in each replicate of the conditional bootstrap.

    Residents choose by the true control, and the moments use the estimated one.
    """
    unobserved = shard_unobserved(market, cache, shard)
    if errors.size:
        unobserved = with_control(market, point, unobserved, control_errors(market, errors))
    matches = simulate(market, point, unobserved)
    return np.array([total_moments(market, match[None]) for match in matches]) / market.residents


def control_errors(market: Market, errors: Floats) -> Floats:
    """The change in each program's control (column) for each row of first-stage `errors`.

    The sum is written out, because BLAS rounds differently from one machine to the next.
    """
    assert market.control is not None
    return np.sum(errors[:, None, :] * market.control.regressors, axis=2)


def with_control(
    market: Market, point: Floats, unobserved: Unobserved, change: Floats
) -> Unobserved:
    """All residents value the control alike, so a change in it joins the program unobservable."""
    moved = unobserved.quality + market.layout.split(point).utility[-1] * change
    return unobserved._replace(quality=moved.astype(np.float32))
