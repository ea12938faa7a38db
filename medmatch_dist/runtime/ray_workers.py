"""Ray actors as workers, which are started as cores appear and replaced when they die."""

import copy
import itertools
import time
import traceback
from collections.abc import Mapping, Sequence
from typing import Any

import ray
from ray.autoscaler.sdk import request_resources
from threadpoolctl import threadpool_limits

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.pool import DRAW_MEMORY, Task, Worker
from medmatch_dist.runtime.scheduler import Reply
from medmatch_dist.runtime.versions import code_identity

MOST_WORKERS = 512  # the default limit, since the driver cannot keep more workers busy
_CHECK_INTERVAL, _CHECK_AFTER_FAILURE = 1.0, 30.0  # seconds before the next check for more cores
_START_ATTEMPTS = 3  # failed starts allowed for each worker, before the run fails
_UNNUMBERED = -1  # an actor does not know its own number, which the driver adds to its reply


class MarketActor:
    """A worker in a process of its own, on one thread."""

    def __init__(self, cache_bytes: int) -> None:
        self._worker = Worker(cache_bytes)

    def ready(self) -> dict[str, str]:
        """Limit the process to one thread, and return its versions for the driver to check."""
        threadpool_limits(1)
        return code_identity()

    def run(self, new_markets: Mapping[str, Any], tasks: Sequence[Task]) -> Reply:
        """Run the tasks. An error is returned as text, so Ray raises only if the actor dies."""
        began = time.perf_counter()
        try:
            # Ray hands over read-only arrays, for which numba would compile every kernel again.
            results = self._worker.run(copy.deepcopy(new_markets), tasks)
        except Exception:
            return Reply(_UNNUMBERED, failure=traceback.format_exc())
        return Reply(_UNNUMBERED, results, time.perf_counter() - began)


class RayWorkers:
    """A `scheduler.WorkerGroup` with one actor for each core that has work, up to `limit`.

    An actor is sent a market when it first needs it. Ray is never asked to restart an actor, as the
    arguments of its first calls may be gone by then. A new one is started instead.
    """

    def __init__(self, markets: Mapping[str, Any], limit: int | None) -> None:
        self._markets, self._limit, self._wanted = dict(markets), limit, 0
        self._remote: Any = ray.remote(num_cpus=1)(MarketActor)
        self._numbers = itertools.count()
        self._actors: dict[int, Any] = {}
        self._markets_sent: dict[int, set[str]] = {}
        self._alive: set[int] = set()
        # Each unanswered call, and its worker. The call is to `run` if that worker is known to be
        # alive, and otherwise to `ready`.
        self._pending: dict[Any, int] = {}
        self._next_check, self._failed_starts = 0.0, 0

    def live_workers(self) -> list[int]:
        return sorted(self._alive)

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._markets.update(markets)

    def request_workers(self, workers: int) -> None:
        wanted = self._limit or min(workers, MOST_WORKERS)
        if wanted > self._wanted:
            self._wanted, self._next_check = wanted, 0.0
            request_resources(num_cpus=wanted)
        self._start_actors()

    def send(self, worker: int, tasks: list[Task]) -> None:
        new = {task.market for task in tasks} - self._markets_sent[worker]
        self._markets_sent[worker] |= new
        markets = {name: self._markets[name] for name in new}
        self._pending[self._actors[worker].run.remote(markets, tasks)] = worker

    def wait(self, timeout: float) -> list[Reply]:
        self._start_actors()
        if not self._pending:
            time.sleep(timeout)
            return []
        pending = list(self._pending)
        ended, _ = ray.wait(pending, timeout=timeout)
        if ended and len(pending) > 2:
            ended, _ = ray.wait(pending, num_returns=len(pending), timeout=0)
        replies, actors_before = [], len(self._actors)
        for reference in ended:
            worker = self._pending.pop(reference)
            if worker in self._alive:
                replies.append(self._read_reply(worker, reference))
            else:
                self._confirm_ready(worker, reference)
        if len(self._actors) < actors_before and replies:
            self._recheck_idle_workers()
        return replies

    def describe_cores(self) -> str:
        total, free = (
            int(resources.get("CPU", 0))
            for resources in (ray.cluster_resources(), ray.available_resources())
        )
        return f"the cluster has {total} cores, and {free} of them are free"

    def shut_down(self) -> None:
        """Free the cores, and let the autoscaler take them away."""
        for worker in list(self._actors):
            self._kill(worker)
        if self._wanted:
            request_resources(num_cpus=0)

    def _start_actors(self) -> None:
        """Start as many of the wanted actors as the cluster now has cores for."""
        if len(self._actors) >= self._wanted or time.monotonic() < self._next_check:
            return
        self._next_check = time.monotonic() + _CHECK_INTERVAL
        cores = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        for _ in range(min(self._wanted, sum(cores)) - len(self._actors)):
            worker = next(self._numbers)
            workers_per_machine = min(max(cores), self._limit or max(cores))
            self._actors[worker] = self._remote.remote(DRAW_MEMORY // workers_per_machine)
            self._markets_sent[worker] = set()
            self._pending[self._actors[worker].ready.remote()] = worker

    def _read_reply(self, worker: int, reference: Any) -> Reply:
        try:
            reply: Reply = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._kill(worker)
            return Reply(worker, failure=str(error) or repr(error))
        if reply.failure is not None:
            self._markets_sent[worker].clear()
        return reply._replace(worker=worker)

    def _confirm_ready(self, worker: int, reference: Any) -> None:
        """Read an actor's answer to `ready`, and count it as alive if it runs the driver's code."""
        try:
            identity = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._kill(worker)
            self._failed_starts += 1
            if self._alive:
                self._next_check = time.monotonic() + _CHECK_AFTER_FAILURE
            elif self._failed_starts >= _START_ATTEMPTS * (len(self._actors) + 1):
                raise RunError(
                    "Workers fail to start. Install medmatch on every node, or ship it in the "
                    f"runtime environment. The last cause was:\n{error}"
                ) from None
            return
        own = code_identity()
        if differing := [name for name in own if identity.get(name) != own[name]]:
            raise RunError(
                f"A worker has another version of {', '.join(differing)} than the driver, and "
                "could give other numbers. Install the same versions on every node."
            )
        self._alive.add(worker)
        self._failed_starts = 0

    def _recheck_idle_workers(self) -> None:
        """After a worker has died, send no tasks to the idle ones until they answer `ready`.

        They may have died with it. A task that was sent to each of them in turn would use up its
        attempts, and fail the run.
        """
        for worker in self._alive - set(self._pending.values()):
            self._alive.remove(worker)
            self._pending[self._actors[worker].ready.remote()] = worker

    def _kill(self, worker: int) -> None:
        ray.kill(self._actors.pop(worker))
        del self._markets_sent[worker]
        self._alive.discard(worker)
