"""Workers that hold markets, and the tasks that they run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.checkpoints import CheckpointStore, digest

DRAW_MEMORY = 2**30  # bytes of draws kept by all the workers of one machine together
_REPORT_EVERY = 0.1  # seconds


class Task(NamedTuple):
    """A call of ``function(market, cache, *arguments)`` on a worker, which returns an array.

    The result must depend on the market and the arguments alone, as it may be computed anywhere,
    and more than once.

    Attributes:
        market: The name of the market whose data the function is given.
        slot: A number that decides which worker is preferred. Tasks with the same slot mostly go to
            the same worker, which has their draws in its cache. Consecutive slots go to different
            workers.
        cost: The amount of work, in any unit that all tasks of one kind share.
    """

    function: Callable[..., Any]
    market: str
    slot: int
    arguments: tuple[Any, ...]
    cost: int = 1


class Cache:
    """A worker's store of values that could be computed again, up to a budget of bytes.

    Nothing is evicted. Every evaluation goes through all the draws in the same order, and under
    that pattern evicting the oldest would miss every time.
    """

    def __init__(self, budget: int) -> None:
        self._free_bytes = budget
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """Return the value for `key`, or else call `make`. A value must have ``nbytes``."""
        if key in self._values:
            return self._values[key]
        value = make()
        if value.nbytes <= self._free_bytes:
            self._free_bytes -= value.nbytes
            self._values[key] = value
        return value


class Worker:
    """One core's markets and cache. The same class runs in a node's processes and in the driver."""

    def __init__(self, cache_bytes: int) -> None:
        self._markets: dict[str, Any] = {}
        # Where memory is short, every worker's budget shrinks in the same proportion, so that all
        # the kept draws take at most a quarter of it. The rest are made again when needed.
        share = min(1.0, limits.memory() / 4 / DRAW_MEMORY)
        self._cache = Cache(int(share * cache_bytes))

    def run(self, new_markets: Mapping[str, Any], tasks: Sequence[Task]) -> list[Any]:
        """Store any markets that are new to this worker, and then run the tasks in order."""
        self._markets.update(new_markets)
        results = []
        for task in tasks:
            results.append(task.function(self._markets[task.market], self._cache, *task.arguments))
        return results


class Pool(ABC):
    """A set of workers that runs tasks, and skips those whose results are in the checkpoints.

    In `collect` and `accumulate`, `key` names the list of tasks in the checkpoints. It must hold
    everything that their results depend on within one job, and its first item names the kind of
    work. `on_progress` is called with the total cost of the tasks done so far.

    Attributes:
        size: The current number of workers.
        largest: The largest number of workers so far.
        replaying: Whether the latest results were read from checkpoints and not computed.
    """

    size = largest = 1

    def __init__(self, store: CheckpointStore | None) -> None:
        self.store = CheckpointStore() if store is None else store
        self.replaying = False

    @abstractmethod
    def add_markets(self, markets: Mapping[str, Any]) -> None:
        """Make more markets available to tasks. Their names must not be in use yet."""

    @abstractmethod
    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        """Run the tasks without checkpoints, and yield their results in the tasks' order.

        Tasks of the same `kind` are expected to take similar times for each unit of cost.
        """

    def collect(
        self, key: tuple[Any, ...], tasks: Sequence[Task], on_progress: Callable[[int], None]
    ) -> list[Floats]:
        """Return every task's result, computing only those that are not in the checkpoints."""
        batch_key = digest(*key)
        keys = [f"{batch_key}_{number}" for number in range(len(tasks))]
        found: list[Any] = [self.store.answer(each) for each in keys]
        missing = [number for number, value in enumerate(found) if value is None]
        done = sum(task.cost for task in tasks) - sum(tasks[number].cost for number in missing)
        results = self._results_with_progress(
            [tasks[number] for number in missing], key[0], done, on_progress
        )
        for number, value in zip(missing, results, strict=True):
            found[number] = value
            self.store.record(keys[number], value)
        return found

    def accumulate(
        self,
        key: tuple[Any, ...],
        tasks: Sequence[Task],
        total: Floats,
        add: Callable[[Floats, int, Floats], None],
        on_progress: Callable[[int], None],
    ) -> Floats:
        """Call ``add(total, number, result)`` for each task in order, and return the total.

        Only the running total is checkpointed, and not each task's result.
        """
        name, store = digest(*key), self.store
        # The same sum can be cut into other tasks on another number of workers.
        partial_name = digest(name, len(tasks))
        saved = store.answer(name)
        if saved is None:
            first, total = store.partial_sum(partial_name) or (0, total)
        else:
            first, total = len(tasks), saved.copy()
        done = sum(task.cost for task in tasks[:first])
        results = self._results_with_progress(tasks[first:], key[0], done, on_progress)
        for number, value in enumerate(results, first):
            store.forget_partial_sum()  # so that an interruption cannot save a half-updated total
            add(total, number, value)
            store.record_partial_sum(partial_name, number + 1, total)
        if saved is None:
            store.forget_partial_sum()
            store.record(name, total)
        return total

    def _results_with_progress(
        self, tasks: Sequence[Task], kind: str, done: int, on_progress: Callable[[int], None]
    ) -> Iterator[Floats]:
        """Yield the tasks' results and report progress. `done` is the cost already checkpointed."""
        if done:
            self.replaying = True
            on_progress(done)
        if not tasks:
            return
        self.replaying, reported = False, time.monotonic()
        for task, value in zip(tasks, self.results(tasks, kind), strict=True):
            yield value
            done += task.cost
            if time.monotonic() - reported > _REPORT_EVERY:
                reported = time.monotonic()
                on_progress(done)
        on_progress(done)


class SerialPool(Pool):
    """A pool with one worker, which runs in this process without Ray."""

    def __init__(
        self,
        markets: Mapping[str, Any],
        cache_bytes: int = DRAW_MEMORY,
        store: CheckpointStore | None = None,
    ) -> None:
        super().__init__(store)
        self._worker = Worker(cache_bytes)
        self.add_markets(markets)

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._worker.run(markets, [])

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        # Tasks run one at a time, so that each result can be checkpointed before the next starts.
        for task in tasks:
            yield from self._worker.run({}, [task])
