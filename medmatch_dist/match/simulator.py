"""The driver's side of simulation: cut a request into shards, and add up the answers."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.market import Market
from medmatch_dist.match.moments import MomentSet
from medmatch_dist.match.shards import SEARCH, Shard, blocks, summed_moments
from medmatch_dist.runtime.pool import Cache, Pool, Task

_MATCHES_PER_CALL = 25_000  # to one worker, so that progress shows and replies stay small
Replicator = Callable[[Market, Cache, Shard, Floats, Floats], Floats]


class Simulator:
    """Simulated moments on a pool. Sums run in shard order, so no result depends on the pool.

    Attributes:
        matches: The number of markets matched so far.
        on_work: Called whenever that number has grown.
    """

    def __init__(
        self, markets: Sequence[Market], moments: MomentSet, pool: Pool, seed: int
    ) -> None:
        self.markets = markets
        self.moments = moments
        self.seed = seed
        self.matches = 0
        self.on_work: Callable[[], None] = lambda: None
        self._pool = pool

    def means(self, points: Floats, draws: int, purpose: str = SEARCH) -> Floats:
        """(points, moments): the mean over the first `draws` draws of the stream `purpose`."""
        shards = self._shards(purpose, draws)
        # A few shards cannot be shared out evenly, but the points can.
        parts = min(self._pool.size, len(points)) if len(shards) < 8 * self._pool.size else 1
        pieces = np.array_split(points, parts)
        rows = np.array_split(np.arange(len(points)), parts)
        jobs = [(market, shard, part) for market, shard in shards for part in range(parts)]
        tasks = [
            Task(summed_moments, self.markets[m].name, self._slot(m, s) + part, (s, pieces[part]))
            for m, s, part in jobs
        ]
        costs = [shard.draws * len(rows[part]) for _, shard, part in jobs]
        total = np.zeros((len(points), len(self.moments.index)))
        for (market, _, part), sums in zip(jobs, self._run(tasks, costs), strict=True):
            total[rows[part]] += self.moments.market_weights[market] * sums[:, self.moments.index]
        return total / draws

    def residuals(self, points: Floats, draws: int, purpose: str = SEARCH) -> Floats:
        """Whitened simulated less observed moments. Their sum of squares is the objective."""
        gaps = self.means(points, draws, purpose) - self.moments.observed
        # Row by row, so that a point's value does not depend on what else is in the batch.
        return np.array([self.moments.whitener @ gap for gap in gaps])

    def replicates(
        self, replicator: Replicator, point: Floats, errors: Floats, purpose: str
    ) -> Floats:
        """The moments of whole simulated data sets, one for each row of first-stage `errors`."""
        shards = self._shards(purpose, len(errors))
        tasks = [
            Task(replicator, self.markets[m].name, self._slot(m, s), (s, point, errors[s.rows]))
            for m, s in shards
        ]
        results = self._run(tasks, [shard.draws for _, shard in shards])
        total = np.zeros((len(errors), len(self.moments.index)))
        for (market, shard), values in zip(shards, results, strict=True):
            total[shard.rows] += self.moments.market_weights[market] * values[:, self.moments.index]
        return total

    def _shards(self, purpose: str, draws: int) -> list[tuple[int, Shard]]:
        markets = range(len(self.markets))
        return [(market, s) for s in blocks(self.seed, purpose, draws) for market in markets]

    def _slot(self, market: int, shard: Shard) -> int:
        """Distinct for every shard, and rotating, so that no worker gets only the large markets."""
        return shard.block * len(self.markets) + (market + shard.block) % len(self.markets)

    def _run(self, tasks: list[Task], costs: list[int]) -> Iterator[Floats]:
        size = self._pool.size * max(1, _MATCHES_PER_CALL // max(costs))
        for first in range(0, len(tasks), size):
            results = self._pool.map(tasks[first : first + size])
            self.matches += sum(costs[first : first + size])
            self.on_work()
            yield from results
