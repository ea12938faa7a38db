"""The shares of quality under simulated moments, from how strong each program's residents are.

A program of high quality draws residents with more observed human capital than its traits would
lead one to expect. That surplus is the signal of `stats/shared_variance.py`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search, SearchResult
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.shared_quality import estimate_shares, traits, with_shares
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import Shard, shard_unobserved, simulate
from medmatch_dist.match.model.utilities import observed_human_capital
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.shared_variance import SharedVariance, Simulate

DATA_SETS = 60  # simulated at each value of the shares
_EMPTY_SEAT = -1.5  # it counts as a resident so many standard deviations from the mean
_LEAST_VARIANCE = 0.25  # added to each program's, over their mean, so that none has a huge weight


def shares_draws(design: Design) -> int:
    """A forecast of the cost of the shares and their intervals, in draws of every market."""
    columns = len(design.quality_columns.names)
    return DATA_SETS * (3 * columns + 3) * bool(columns)


class Estimated(NamedTuple):
    """The estimated shares, and the signals from which they come."""

    found: SharedVariance
    signals: "Signals"


def search_with_shares(
    design: Design, criterion: Criterion, search: Search, end: SearchResult, later: int
) -> tuple[SearchResult, Estimated | None]:
    """Estimate the shares where the search ended, and give them to the criterion's simulator.

    Quality that only lasts leaves each market's distribution as it was, and so the estimate.
    Quality that a market's programs share does not. The search then goes on, and the shares are
    estimated again where it ends.
    """
    simulator = criterion.simulator
    if not design.quality_columns.names:
        return end, None

    def estimated(values: Floats) -> Estimated:
        criterion.begin("shared quality", 1, criterion.cost(1, shares_draws(design)) // 2, later)
        signals = Signals(design, simulator, values)
        found = signals.estimate()
        simulator.sharing = design.quality_columns.sharing(found.variances)
        return Estimated(found, signals)

    shares = estimated(end.values)
    if not simulator.sharing.one_market_at_a_time().is_shared:
        return end, shares
    end = search.minimize(search.with_sharing(), [end.values], later)
    return end, estimated(end.values)


def with_intervals(
    result: Result, estimator: Estimator, simulator: Simulator, shares: Estimated | None
) -> Result:
    """Add the shares to the result. Their intervals count the error in the parameters."""
    design, before = estimator.design, simulator.matches
    if shares is None:
        return result
    simulator.on_work, at_draws = lambda: None, None
    if saved := SavedDistribution.load(result.diagnostics, design.parameters):
        point = result.parameters["estimate"].to_numpy()
        rng = stream(estimator.seed, "shared quality parameters")
        at_draws = shares.signals.at(estimator.draws(saved, point, DATA_SETS, rng))
    result = with_shares(result, design, shares.found, at_draws)
    return replace(result, work=result.work | {"interval_matches": simulator.matches - before})


class Signals:
    """The signals of quality, against what the model expects at the parameters `values`."""

    def __init__(self, design: Design, simulator: Simulator, values: Floats) -> None:
        self._design, self._simulator, self._values = design, simulator, values
        self._estimates = np.tile(values, (DATA_SETS, 1))
        self._unshared = self._strengths(self._estimates, np.zeros(0))
        variances = self._unshared.var(axis=0)
        self._mean = self._unshared.mean(axis=0)
        self._weights = (variances + _LEAST_VARIANCE * (variances.mean() or 1.0)) ** -0.5

    def estimate(self) -> SharedVariance:
        """The regressors remove what an error in the parameters would add to the signals."""
        markets, values = self._design.markets, self._values
        observed = np.hstack([_strength(m, values, m.observed[None])[0] for m in markets])
        regressors = np.vstack([self._mean, traits(markets)])

        def simulated(shares: Floats) -> Floats:
            known = self._strengths(self._estimates, shares) if shares.any() else self._unshared
            return self._signal(known)

        weighted = (regressors * self._weights).T
        return estimate_shares(self._design, weighted, self._signal(observed), simulated)

    def at(self, points: Floats) -> Simulate:
        """Return a simulation in which each data set has its own parameters, a row of `points`."""
        return lambda shares: self._signal(self._strengths(points, shares))

    def _signal(self, strengths: Floats) -> Floats:
        return (strengths - self._mean) * self._weights

    def _strengths(self, points: Floats, shares: Floats) -> Floats:
        sharing = self._design.quality_columns.sharing(shares)
        return self._simulator.by_program(_simulated_strength, self._values, points, sharing)


def _simulated_strength(
    market: Market, cache: Cache, shard: Shard, values: Floats, points: Floats
) -> Floats:
    unobserved = shard_unobserved(market, cache, shard)
    if (points == points[0]).all():
        return _strength(market, values, simulate(market, points[0], unobserved))
    matches = [simulate(market, point, unobserved.one(k)) for k, point in enumerate(points)]
    return _strength(market, values, np.vstack(matches))


def _strength(market: Market, values: Floats, matches: Ints) -> Floats:
    """Return (matches, programs with seats): the mean over seats of observed human capital."""
    index = observed_human_capital(market, values)
    above_empty = (index - index.mean()) / (index.std() or 1.0) - _EMPTY_SEAT
    totals = [np.bincount(match + 1, above_empty, market.programs + 1)[1:] for match in matches]
    seated = market.capacity > 0
    return np.array(totals)[:, seated] / market.capacity[seated]
