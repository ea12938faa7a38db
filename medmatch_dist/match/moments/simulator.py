"""The driver's side of simulation.

A request for simulated moments is cut into tasks, each for one market and one block of draws. The
workers' answers are added up in a fixed order, so the result does not depend on who computed what.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import BLOCK, SEARCH, Shard, blocks
from medmatch_dist.match.model.sharing import UNSHARED, Sharing
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.sums import paired_differences, single_moments, summed_moments
from medmatch_dist.runtime.pool import Cache, Pool, Task

_POINTS_PER_TASK = 16  # enough to pay for making a block's draws, and few enough to share out
_LEAST_MATCHES = 30  # in a task that is made smaller so that idle workers get one
_PAIRS_PER_TASK = 8  # they share a random stream, so changing it changes every result
Replicator = Callable[[Market, Cache, Shard, Floats, Floats], Floats]


class Simulator:
    """Simulates the moments of some markets on a pool of workers.

    Attributes:
        sharing: How programs share their quality. Only whole data sets link the markets by it.
        matches: The number of markets matched so far.
        on_work: Called whenever that number has grown.
    """

    def __init__(
        self,
        markets: Sequence[Market],
        moments: MomentSet,
        pool: Pool,
        seed: int,
        sharing: Sharing = UNSHARED,
    ) -> None:
        self.markets = markets
        self.moments = moments
        self.seed = seed
        self.sharing = sharing
        self.matches = 0
        self.on_work: Callable[[], None] = lambda: None
        self._pool = pool
        self._rounds: Counter[str] = Counter()

    def of(self, markets: Sequence[Market], moments: MomentSet) -> "Simulator":
        """A simulator of other markets and moments, on the same workers, which must hold them."""
        return Simulator(markets, moments, self._pool, self.seed, self.sharing)

    def counting(self, other: "Simulator") -> "Simulator":
        """Return `other`, whose matches from now on count as this simulator's too."""
        counted = other.matches

        def count() -> None:
            nonlocal counted
            self.matches, counted = self.matches + other.matches - counted, other.matches
            self.on_work()

        other.on_work = count
        return other

    def means(self, points: Floats, draws: int, purpose: str = SEARCH) -> Floats:
        """Each point's moments, averaged over the first `draws` draws of the stream `purpose`."""
        shards = self._shards(purpose, draws, self.sharing.one_market_at_a_time())
        parts = self._parts(len(points), len(shards), min(draws, BLOCK))
        pieces = [points[rows] for rows in parts]
        tasks = [
            Task(summed_moments, name, slot + len(shards) * part, (s, piece), s.draws * len(piece))
            for name, slot, s in shards
            for part, piece in enumerate(pieces)
        ]
        places = parts * len(shards)
        return self._total(("means", purpose, draws, points), tasks, places, len(points)) / draws

    def residuals(self, points: Floats, draws: int, purpose: str = SEARCH) -> Floats:
        """Whitened simulated less observed moments. Their sum of squares is the objective."""
        gaps = self.means(points, draws, purpose) - self.moments.observed
        # Row by row, so that a point's value does not depend on what else is in the batch.
        return np.array([self.moments.whitener @ gap for gap in gaps])

    def differences(self, ahead: Floats, behind: Floats, purpose: str) -> Floats:
        """The moments at each point `ahead` less those at the point `behind` it.

        The two points of a pair share one draw, which no other pair has, in this call or another.
        """
        self._rounds[purpose] += 1
        purpose = f"{purpose} {self._rounds[purpose]}"
        tasks: list[Task] = []
        places, sharing = [], self.sharing.one_market_at_a_time()
        for block, first in enumerate(range(0, len(ahead), _PAIRS_PER_TASK)):
            rows = slice(first, first + _PAIRS_PER_TASK)
            count = len(ahead[rows])
            arguments = Shard(self.seed, purpose, block, count, sharing), ahead[rows], behind[rows]
            for name, slot in self._slots(block):
                tasks.append(Task(paired_differences, name, slot, arguments, 2 * count))
                places.append(rows)
        return self._total(("differences", purpose, ahead, behind), tasks, places, len(ahead))

    def replicates(
        self, replicator: Replicator, point: Floats, errors: Floats, purpose: str
    ) -> Floats:
        """The moments of whole simulated data sets, one for each row of first-stage `errors`."""
        shards = self._shards(purpose, len(errors), self.sharing)
        tasks = [
            Task(replicator, name, slot, (s, point, errors[s.rows]), s.draws)
            for name, slot, s in shards
        ]
        places = [shard.rows for _, _, shard in shards]
        return self._total(("replicates", purpose, point, errors), tasks, places, len(errors))

    def covariance(self, point: Floats, draws: int, purpose: str) -> Floats:
        """The moments' covariance if markets are independent, as the sum of each market's own.

        The covariance of whole data sets would also hold the markets' chance correlations with each
        other, and so would need several times the draws to be as precise.
        """
        shards = self._shards(purpose, draws, self.sharing.one_market_at_a_time())
        tasks = [Task(single_moments, name, slot, (s, point), s.draws) for name, slot, s in shards]

        def add(total: Floats, number: int, values: Floats) -> None:
            deviations = values - values.mean(axis=0)
            total += deviations.T @ deviations

        start = np.zeros((len(self.moments.index),) * 2)
        total = self._accumulate(("covariance", purpose, draws, point), tasks, start, add)
        return total / (draws - len(shards) // len(self.markets))

    def by_program(
        self, measure: Replicator, point: Floats, points: Floats, sharing: Sharing
    ) -> Floats:
        """A `measure` of every program with seats, in a whole data set at each of the `points`."""
        ends = np.cumsum([0, *(np.count_nonzero(m.capacity) for m in self.markets)]).tolist()
        columns = {m.name: slice(*ends[k : k + 2]) for k, m in enumerate(self.markets)}
        shards = self._shards(measure.__name__, len(points), sharing)
        tasks = [
            Task(measure, name, slot, (s, point, points[s.rows]), s.draws)
            for name, slot, s in shards
        ]

        def add(total: Floats, number: int, values: Floats) -> None:
            name, _, shard = shards[number]
            total[shard.rows, columns[name]] = values

        key = measure.__name__, point, points, str(sharing)
        start = np.zeros((len(points), ends[-1]), dtype=np.float32)
        return self._counted(key, tasks, start, add).astype(float)

    def _shards(self, purpose: str, draws: int, sharing: Sharing) -> list[tuple[str, int, Shard]]:
        """Each market's name and slot, with each shard."""
        return [
            (name, slot, shard)
            for shard in blocks(self.seed, purpose, draws, sharing)
            for name, slot in self._slots(shard.block)
        ]

    def _slots(self, block: int) -> list[tuple[str, int]]:
        """Each market's name, and a slot from which the scheduler picks a worker for this block.

        The markets rotate from block to block, so that no worker gets only the large ones.
        """
        count = len(self.markets)
        return [
            (market.name, block * count + (position + block) % count)
            for position, market in enumerate(self.markets)
        ]

    def _parts(self, points: int, shards: int, shard_draws: int) -> list[slice]:
        """Divide the points into the parts that make one task with each shard.

        There are more parts when there are more workers. That changes no number, because each point
        has its own total, to which the shards are added in the same order.
        """
        for_workers = min(self._pool.size // shards, points * shard_draws // _LEAST_MATCHES, points)
        count = max(-(-points // _POINTS_PER_TASK), for_workers)
        return [slice(points * k // count, points * (k + 1) // count) for k in range(count)]

    def _total(
        self, key: tuple[Any, ...], tasks: list[Task], places: Sequence[slice], rows: int
    ) -> Floats:
        """The weighted sum of the tasks' results. `places` has each task's rows."""

        def add(total: Floats, number: int, values: Floats) -> None:
            total[places[number]] += values

        return self._accumulate(key, tasks, np.zeros((rows, len(self.moments.index))), add)

    def _accumulate(
        self,
        key: tuple[Any, ...],
        tasks: list[Task],
        start: Floats,
        add: Callable[[Floats, int, Floats], None],
    ) -> Floats:
        """Give `add` each task's number, and its moments in use times their market's weight."""
        moments = self.moments
        weights = dict(zip((m.name for m in self.markets), moments.market_weights, strict=True))

        def add_weighted(total: Floats, number: int, values: Floats) -> None:
            add(total, number, weights[tasks[number].market] * values.take(moments.index, axis=1))

        return self._counted((*key, str(self.sharing)), tasks, start, add_weighted)

    def _counted(
        self,
        key: tuple[Any, ...],
        tasks: list[Task],
        start: Floats,
        add: Callable[[Floats, int, Floats], None],
    ) -> Floats:
        """`Pool.accumulate`, which counts the matches as they are made."""
        before = self.matches

        def advance(done: int) -> None:
            self.matches = before + done
            self.on_work()

        return self._pool.accumulate((*key, self.seed), tasks, start, add, advance)
