"""Running a small job in the driver, because it would be over before Ray had started.

A forecast can be wrong, and analyses have none. So the job moves to Ray, even in the middle of a
batch, once it proves to be longer. A task gives the same result in either place.
"""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import Pool, SerialPool, Task

RAY_START = 8.0  # about the seconds from starting a local Ray to its workers' first answer
# Two workers save half of the work that remains, so Ray pays for itself on twice its start-up.
_WORTH_RAY = 2 * RAY_START


class SmallJobPool(Pool):
    """A pool that runs tasks in this process until Ray would pay, and then on Ray.

    Args:
        start_ray: Given all the markets so far, returns the pool to carry on with.
    """

    def __init__(
        self,
        markets: Mapping[str, Any],
        start_ray: Callable[[Mapping[str, Any]], Pool],
        store: CheckpointStore | None = None,
        clock: Callable[[], float] = time.perf_counter,
    ) -> None:
        super().__init__(store)
        self._markets, self._start_ray, self._clock = dict(markets), start_ray, clock
        self._pool: Pool = SerialPool(markets)
        self._is_on_ray, self._spent = False, 0.0

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._markets.update(markets)
        self._pool.add_markets(markets)

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        done, left, fastest = 0, sum(task.cost for task in tasks), math.inf
        while done < len(tasks) and not self._is_on_ray:
            # One task says little about the others, since it may have had to load a kernel.
            expected = left * fastest if done > 1 else 0.0
            if self._spent + expected > _WORTH_RAY:
                self._pool, self._is_on_ray = self._start_ray(self._markets), True
                break
            task, began = tasks[done], self._clock()
            (result,) = self._pool.results([task], kind)
            seconds = self._clock() - began
            self._spent += seconds
            done, left, fastest = done + 1, left - task.cost, min(fastest, seconds / task.cost)
            yield result
        if done < len(tasks):
            for result in self._pool.results(tasks[done:], kind):
                self.size, self.largest = self._pool.size, self._pool.largest
                yield result
