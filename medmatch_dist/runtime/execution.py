"""Where a run happens: its workers, its checkpoints, and whoever is watching."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from medmatch_dist.errors import InputError
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import Pool, SerialPool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.ray_session import ray_session
from medmatch_dist.runtime.scheduler import Scheduler

WAIT = 900.0  # seconds without any worker: time enough for an autoscaler to add a machine


class WorkerOptions(NamedTuple):
    """Where to run: on Ray with all local cores, unless one of these says otherwise."""

    workers: int | None = None
    address: str | None = None
    serial: bool = False
    wait: float = WAIT

    @property
    def local_workers(self) -> int:
        """The most that would run on this machine."""
        affinity = getattr(os, "sched_getaffinity", None)
        cores = len(affinity(0)) if affinity else os.cpu_count() or 1
        return 1 if self.serial else min(self.workers or cores, cores)

    def check(self) -> None:
        """Refuse a contradictory or impossible choice."""
        if self.serial and (self.workers is not None or self.address is not None):
            raise InputError("A serial run takes neither workers nor an address. Choose one.")
        if self.workers is not None and (not isinstance(self.workers, int) or self.workers < 1):
            raise InputError(f"workers is {self.workers!r}. Give a whole number of at least 1.")
        if not self.wait > 0:
            raise InputError(f"wait is {self.wait!r}. Give a number of seconds above zero.")


class Execution:
    """What a model needs of the runtime."""

    def __init__(
        self,
        options: WorkerOptions,
        listener: Listener | None,
        store: CheckpointStore | None = None,
    ) -> None:
        options.check()
        self.options, self._listener = options, listener
        self._store = CheckpointStore() if store is None else store
        self._pool: Pool | None = None
        self._latest = Progress("starting")

    def report(self, progress: Progress) -> None:
        """Pass it on, with the state of the workers."""
        if self._pool is not None:
            progress = progress._replace(workers=self._pool.size, replaying=self._pool.replaying)
        self._latest = progress._replace(event=None)
        if self._listener is not None:
            self._listener(progress)

    def say(self, event: str) -> None:
        self.report(self._latest._replace(event=event))

    @contextmanager
    def workers(self, markets: Mapping[str, Any]) -> Iterator[Pool]:
        """A pool for these markets. Whatever is started here is gone on leaving."""
        self.report(Progress("starting workers"))
        with ExitStack() as stack:
            if self.options.serial:
                self._pool = SerialPool(markets, store=self._store)
            else:
                workers, address, _, wait = self.options
                stack.enter_context(ray_session(workers, address))
                from medmatch_dist.runtime.ray_workers import (
                    RayWorkers,  # after the environment is set
                )

                group = RayWorkers(markets, workers)
                stack.callback(group.dismiss)
                self._pool = Scheduler(group, wait, self.say, self._store)
            # Before Ray is stopped, as a SIGKILL often follows a SIGTERM within seconds.
            stack.callback(self._store.save)
            yield self._pool
