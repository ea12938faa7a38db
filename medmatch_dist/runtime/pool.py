"""Workers that hold markets, and the tasks that they run."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from medmatch_dist.errors import InputError
from medmatch_dist.runtime.ray_session import ray_session

DRAW_MEMORY = 2**30  # bytes of draws kept by all the workers of one machine together
_BATCH = 4  # tasks for each worker between reports of progress


class Task(NamedTuple):
    """A call of ``function(market, cache, *arguments)`` on a worker.

    The result must depend on the market and the arguments alone. Tasks with equal `slot` go to
    the same worker, which keeps its cache useful; consecutive slots go to different ones.
    """

    function: Callable[..., Any]
    market: str
    slot: int
    arguments: tuple[Any, ...]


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


class Pool(Protocol):
    """Somewhere to run tasks."""

    size: int

    def map(self, tasks: Sequence[Task]) -> list[Any]:
        """The tasks' results, in the tasks' order."""


def map_in_batches(
    pool: Pool, tasks: Sequence[Task], on_progress: Callable[[int, int], None]
) -> list[Any]:
    """For tasks that take a while. `on_progress` gets the numbers done and left."""
    results: list[Any] = []
    for first in range(0, len(tasks), _BATCH * pool.size):
        results += pool.map(tasks[first : first + _BATCH * pool.size])
        on_progress(len(results), len(tasks) - len(results))
    return results


class SerialPool:
    """One worker, in this process."""

    size = 1

    def __init__(self, markets: Mapping[str, Any], cache_bytes: int = DRAW_MEMORY) -> None:
        self._worker = Worker(cache_bytes)
        self._worker.run(markets, [])

    def map(self, tasks: Sequence[Task]) -> list[Any]:
        return self._worker.run({}, tasks)


class Placement(NamedTuple):
    """Where to run: on Ray with all local cores, unless one of these says otherwise."""

    workers: int | None = None
    address: str | None = None
    serial: bool = False

    def check(self) -> None:
        """Refuse a contradictory or impossible choice."""
        if self.serial and (self.workers is not None or self.address is not None):
            raise InputError("A serial run takes neither workers nor an address. Choose one.")
        if self.workers is not None and (not isinstance(self.workers, int) or self.workers < 1):
            raise InputError(f"workers is {self.workers!r}. Give a whole number of at least 1.")


@contextmanager
def open_pool(markets: Mapping[str, Any], placement: Placement) -> Iterator[Pool]:
    """Workers for these markets. Whatever is started here is gone on leaving."""
    placement.check()
    if placement.serial:
        yield SerialPool(markets)
        return
    with ray_session(placement.workers, placement.address):
        from medmatch_dist.runtime.ray_pool import ray_pool  # after the environment is set

        with ray_pool(markets, placement.workers) as pool:
            yield pool
