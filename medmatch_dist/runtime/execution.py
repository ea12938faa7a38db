"""The workers, checkpoints and progress listener that one run uses."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from medmatch_dist import limits
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import Pool, SerialPool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.ray_session import ray_session
from medmatch_dist.runtime.scheduler import Scheduler
from medmatch_dist.runtime.small_jobs import RAY_START, SmallJobPool
from medmatch_dist.settings import refuse_overflow, whole_number

WAIT = 900.0  # seconds without any worker: time enough for an autoscaler to add a machine
MOST_WORKERS = 512  # the most that a run asks of a cluster, unless the user gives a number


class WorkerOptions(NamedTuple):
    """The user's choice of where to run.

    The default is a local Ray with all the cores or, for a small job, this process.

    Attributes:
        workers: The largest number of workers to use.
        address: The address of a running Ray cluster to join.
        serial: Whether to run in this process, without Ray.
        wait: The seconds to go without any worker before the run fails.
    """

    workers: int | None = None
    address: str | None = None
    serial: bool = False
    wait: float = WAIT

    @property
    def local_workers(self) -> int:
        """The largest number of workers that would run on this machine."""
        cores = limits.cores()
        return 1 if self.serial else min(self.workers or cores, cores)

    @property
    def asks_for_ray(self) -> bool:
        """Whether the user has chosen workers or a cluster, which even a small job then uses."""
        return self.workers is not None or self.address is not None or _has_ray_already()

    def check(self) -> None:
        """Refuse a contradictory or impossible choice."""
        if self.serial and (self.workers is not None or self.address is not None):
            raise InputError("A serial run takes neither workers nor an address. Choose one.")
        if self.workers is not None:
            whole_number(self.workers, "workers", 1, limits.WORKERS)
        refuse_overflow(self.wait, "wait")
        if not self.wait > 0:
            raise InputError(f"wait is {self.wait!r}. Give a number of seconds above zero.")


class Execution:
    """A model's access to the runtime: it starts the workers and reports progress."""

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
        """Send `progress` to the listener, with the current state of the workers added."""
        if self._pool is not None:
            progress = progress._replace(workers=self._pool.size, replaying=self._pool.replaying)
        self._latest = progress._replace(event=None)
        if self._listener is not None:
            self._listener(progress)

    def say(self, event: str) -> None:
        """Tell the listener of an event, such as the loss of a worker."""
        self.report(self._latest._replace(event=event))

    @contextmanager
    def workers(self, markets: Mapping[str, Any], seconds: float = 0.0) -> Iterator[Pool]:
        """Start a pool of workers for these markets. Whatever was started is stopped on leaving.

        `seconds` is a forecast of the work on one core. If it is short and the user has not said
        where to run, the work starts in this process, and moves to Ray only if it proves long.
        """
        self.report(Progress("starting workers"))
        with ExitStack() as stack:

            def move_to_ray(all_markets: Mapping[str, Any]) -> Pool:
                self.say("the job is taking longer than expected, so Ray is started for the rest")
                return self._start_ray(all_markets, stack)

            if self.options.serial:
                self._pool = SerialPool(markets, store=self._store)
            elif seconds < RAY_START and not self.options.asks_for_ray:
                self.say("this job is small, so it runs in this process without starting Ray")
                self._pool = SmallJobPool(markets, move_to_ray, self._store)
            else:
                self._pool = self._start_ray(markets, stack)
            try:
                yield self._pool
            finally:
                # The checkpoints are saved before Ray is stopped. That matters because a SIGKILL
                # often follows a SIGTERM within seconds.
                self._store.save()

    def _start_ray(self, markets: Mapping[str, Any], stack: ExitStack) -> Pool:
        """Start or join Ray, and leave it to `stack` to stop what was started."""
        workers, address, _, wait = self.options
        workers = workers and int(workers)  # it may be one of NumPy's whole numbers
        is_private = address in (None, "", "local") and not _has_ray_already()
        stack.enter_context(ray_session(workers, address))
        # This imports Ray, which must wait until ray_session has set the environment.
        from medmatch_dist.runtime.ray_workers import RayWorkers

        most = workers or (limits.cores() if is_private else MOST_WORKERS)
        group = RayWorkers(markets, workers or 1, most)
        stack.callback(group.shut_down)
        return Scheduler(group, wait, self.say, self._store)


def _has_ray_already() -> bool:
    """Whether this is a job submitted to a cluster, or a program that has started Ray itself."""
    ray = sys.modules.get("ray")
    return "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ or bool(ray and ray.is_initialized())
