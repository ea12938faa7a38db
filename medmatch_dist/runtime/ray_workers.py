"""Ray actors as a crew: started as cores appear, and replaced when they die."""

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

MOST_WORKERS = 512  # unless asked for: beyond this the driver is the limit
_LOOK_EVERY, _AFTER_FAILURE = 1.0, 30.0  # seconds between looks for more cores
_STARTS = 3  # failed ones for each worker wanted, before the run fails


class MarketActor:
    """A worker in a process of its own, on one thread."""

    def __init__(self, cache_bytes: int) -> None:
        self._worker = Worker(cache_bytes)

    def ready(self) -> dict[str, str]:
        threadpool_limits(1)
        return code_identity()

    def run(self, new_markets: Mapping[str, Any], tasks: Sequence[Task]) -> Reply:
        """An error comes back as text, so that only a death raises in the driver."""
        began = time.perf_counter()
        try:
            # Ray hands over read-only arrays, for which numba would compile every kernel again.
            results = self._worker.run(copy.deepcopy(new_markets), tasks)
        except Exception:
            return Reply(-1, failure=traceback.format_exc())
        return Reply(-1, results, time.perf_counter() - began)


class RayWorkers:
    """One actor for each core that there is work for, up to `limit`. See `scheduler.WorkerGroup`.

    An actor gets a market when it first needs it. Ray is never asked to restart one, as the
    arguments of its first calls may be gone by then.
    """

    def __init__(self, markets: Mapping[str, Any], limit: int | None) -> None:
        self._markets, self._limit, self._wanted = dict(markets), limit, 0
        self._remote: Any = ray.remote(num_cpus=1)(MarketActor)
        self._numbers = itertools.count()
        self._actors: dict[int, Any] = {}
        self._held: dict[int, set[str]] = {}
        self._alive: set[int] = set()
        self._awaited: dict[Any, int] = {}  # a call if that actor is alive, and else a `ready`
        self._next_look, self._failed_starts = 0.0, 0

    def members(self) -> list[int]:
        return sorted(self._alive)

    def hold(self, markets: Mapping[str, Any]) -> None:
        self._markets.update(markets)

    def want(self, workers: int) -> None:
        wanted = self._limit or min(workers, MOST_WORKERS)
        if wanted > self._wanted:
            self._wanted, self._next_look = wanted, 0.0
            request_resources(num_cpus=wanted)
        self._hire()

    def send(self, member: int, tasks: list[Task]) -> None:
        new = {task.market for task in tasks} - self._held[member]
        self._held[member] |= new
        markets = {name: self._markets[name] for name in new}
        self._awaited[self._actors[member].run.remote(markets, tasks)] = member

    def wait(self, timeout: float) -> list[Reply]:
        self._hire()
        if not self._awaited:
            time.sleep(timeout)
            return []
        awaited = list(self._awaited)
        ended, _ = ray.wait(awaited, timeout=timeout)
        if ended and len(awaited) > 2:
            ended, _ = ray.wait(awaited, num_returns=len(awaited), timeout=0)
        replies, actors = [], len(self._actors)
        for reference in ended:
            member = self._awaited.pop(reference)
            if member in self._alive:
                replies.append(self._reply(member, reference))
            else:
                self._admit(member, reference)
        if len(self._actors) < actors and replies:
            self._call_the_roll()
        return replies

    def shortage(self) -> str:
        total, free = (
            int(resources.get("CPU", 0))
            for resources in (ray.cluster_resources(), ray.available_resources())
        )
        return f"the cluster has {total} cores, and {free} of them are free"

    def dismiss(self) -> None:
        """Free the cores, and let the autoscaler take them away."""
        for member in list(self._actors):
            self._drop(member)
        if self._wanted:
            request_resources(num_cpus=0)

    def _hire(self) -> None:
        if len(self._actors) >= self._wanted or time.monotonic() < self._next_look:
            return
        self._next_look = time.monotonic() + _LOOK_EVERY
        cores = [int(node["Resources"].get("CPU", 0)) for node in ray.nodes() if node["Alive"]]
        for _ in range(min(self._wanted, sum(cores)) - len(self._actors)):
            member = next(self._numbers)
            sharing = min(max(cores), self._limit or max(cores))
            self._actors[member] = self._remote.remote(DRAW_MEMORY // sharing)
            self._held[member] = set()
            self._awaited[self._actors[member].ready.remote()] = member

    def _reply(self, member: int, reference: Any) -> Reply:
        try:
            reply: Reply = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._drop(member)
            return Reply(member, failure=str(error) or repr(error))
        if reply.failure is not None:
            self._held[member].clear()
        return reply._replace(member=member)

    def _admit(self, member: int, reference: Any) -> None:
        try:
            identity = ray.get(reference)
        except ray.exceptions.RayError as error:
            self._drop(member)
            self._failed_starts += 1
            if self._alive:
                self._next_look = time.monotonic() + _AFTER_FAILURE
            elif self._failed_starts >= _STARTS * (len(self._actors) + 1):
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
        self._alive.add(member)
        self._failed_starts = 0

    def _call_the_roll(self) -> None:
        """Others may have died too. A task sent to each of them in turn would get the blame."""
        for member in self._alive - set(self._awaited.values()):
            self._alive.remove(member)
            self._awaited[self._actors[member].ready.remote()] = member

    def _drop(self, member: int) -> None:
        ray.kill(self._actors.pop(member))
        del self._held[member]
        self._alive.discard(member)
