"""Workers that hold markets, and the tasks that they run."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.checkpoints import CheckpointStore, digest

DRAW_MEMORY = 2**30  # bytes of draws kept by all the workers of one machine together
_REPORT_EVERY = 0.1  # seconds


class Task(NamedTuple):
    """A call of ``function(market, cache, *arguments)`` on a worker, which returns an array.

    The result must depend on the market and the arguments alone, as it may be computed anywhere,
    and more than once. Tasks with equal `slot` mostly go to the same worker, which keeps its cache
    useful; consecutive slots go to different ones. `cost` is in any one unit of work.
    """

    function: Callable[..., Any]
    market: str
    slot: int
    arguments: tuple[Any, ...]
    cost: int = 1


class Cache:
    """Values that can be made again, kept until a budget of bytes is full.

    Nothing is evicted. Every evaluation walks all the draws in the same order, and under that
    pattern evicting the oldest would miss every time.
    """

    def __init__(self, budget: int) -> None:
        self._room = budget
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """The value for `key`, which must have an ``nbytes`` attribute."""
        if key in self._values:
            return self._values[key]
        value = make()
        if value.nbytes <= self._room:
            self._room -= value.nbytes
            self._values[key] = value
        return value


class Worker:
    """The state of one core. The same class runs as a Ray actor and in the driver's process."""

    def __init__(self, cache_bytes: int) -> None:
        self._markets: dict[str, Any] = {}
        self._cache = Cache(cache_bytes)

    def run(self, new_markets: Mapping[str, Any], tasks: Sequence[Task]) -> list[Any]:
        """Take charge of more markets, then run the tasks in order."""
        self._markets.update(new_markets)
        return [t.function(self._markets[t.market], self._cache, *t.arguments) for t in tasks]


class Pool(ABC):
    """Somewhere to run tasks, with checkpoints.

    A `key` is a tuple that says all that its tasks depend on within one job. Its first item names
    the kind of work. `on_progress` gets the cost of the tasks done so far.

    Attributes:
        size: The number of workers now.
        largest: The most that there have been.
        replaying: Whether the latest work came from the store.
    """

    size = largest = 1

    def __init__(self, store: CheckpointStore | None) -> None:
        self.store = CheckpointStore() if store is None else store
        self.replaying = False

    @abstractmethod
    def hold(self, markets: Mapping[str, Any]) -> None:
        """Take charge of more markets, under names that are new."""

    @abstractmethod
    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        """In the tasks' order."""

    def collect(
        self, key: tuple[Any, ...], tasks: Sequence[Task], on_progress: Callable[[int], None]
    ) -> list[Floats]:
        """Every task's result."""
        whole = digest(*key)
        keys = [digest(whole, number) for number in range(len(tasks))]
        found: list[Any] = [self.store.answer(each) for each in keys]
        missing = [number for number, value in enumerate(found) if value is None]
        done = sum(task.cost for task in tasks) - sum(tasks[number].cost for number in missing)
        results = self._counted([tasks[number] for number in missing], key[0], done, on_progress)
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
        """`total` after ``add(total, number, result)`` for each task, in order."""
        name, store = digest(*key), self.store
        saved = store.answer(name)
        if saved is None:
            first, total = store.unfinished(name) or (0, total)
        else:
            first, total = len(tasks), saved.copy()
        done = sum(task.cost for task in tasks[:first])
        results = self._counted(tasks[first:], key[0], done, on_progress)
        for number, value in enumerate(results, first):
            store.release()  # an interruption must not save a sum that is half added to
            add(total, number, value)
            store.hold(name, number + 1, total)
        if saved is None:
            store.release()
            store.record(name, total)
        return total

    def _counted(
        self, tasks: Sequence[Task], kind: str, done: int, on_progress: Callable[[int], None]
    ) -> Iterator[Floats]:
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
    """One worker, in this process."""

    def __init__(
        self,
        markets: Mapping[str, Any],
        cache_bytes: int = DRAW_MEMORY,
        store: CheckpointStore | None = None,
    ) -> None:
        super().__init__(store)
        self._worker = Worker(cache_bytes)
        self.hold(markets)

    def hold(self, markets: Mapping[str, Any]) -> None:
        self._worker.run(markets, [])

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        return (self._worker.run({}, [task])[0] for task in tasks)
