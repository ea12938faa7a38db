"""A pool of Ray actors."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import DRAW_MEMORY, Task, Worker

START_TIMEOUT = 300  # seconds


class MarketActor(Worker):
    """A worker in a process of its own, on one thread."""

    def ready(self) -> None:
        threadpool_limits(1)

    def run(self, new_markets: Mapping[str, Any], tasks: Sequence[Task]) -> list[Any]:
        # Ray hands over read-only arrays, for which numba would compile every kernel again.
        return super().run(copy.deepcopy(new_markets), tasks)


class RayPool:
    """One call to each actor for each batch. An actor gets a market when it first needs it."""

    def __init__(self, markets: Mapping[str, Any], actors: Sequence[Any]) -> None:
        self.size = len(actors)
        self._markets = markets
        self._actors = actors
        self._held: list[set[str]] = [set() for _ in actors]

    def map(self, tasks: Sequence[Task]) -> list[Any]:
        shares: dict[int, list[int]] = {}
        for position, task in enumerate(tasks):
            shares.setdefault(task.slot % self.size, []).append(position)
        calls = [self._send(actor, [tasks[p] for p in share]) for actor, share in shares.items()]
        results: list[Any] = [None] * len(tasks)
        for share, values in zip(shares.values(), ray.get(calls), strict=True):
            for position, value in zip(share, values, strict=True):
                results[position] = value
        return results

    def _send(self, actor: int, tasks: list[Task]) -> Any:
        new = {task.market for task in tasks} - self._held[actor]
        self._held[actor] |= new
        return self._actors[actor].run.remote({name: self._markets[name] for name in new}, tasks)


@contextmanager
def ray_pool(markets: Mapping[str, Any], workers: int | None) -> Iterator[RayPool]:
    """`workers` actors, or one for each core of the connected Ray."""
    cores = int(ray.cluster_resources().get("CPU", 0))
    size = workers or cores
    if not 0 < size <= cores:
        raise InputError(f"Ray has {cores} cores, too few. Add nodes or ask for fewer workers.")
    machines = sum(node["Alive"] for node in ray.nodes())
    remote: Any = ray.remote(num_cpus=1)(MarketActor)
    actors = [remote.remote(DRAW_MEMORY * min(machines, size) // size) for _ in range(size)]
    try:
        try:
            ray.get([actor.ready.remote() for actor in actors], timeout=START_TIMEOUT)
        except ray.exceptions.GetTimeoutError:
            raise RuntimeError(
                f"Ray did not start {size} workers within {START_TIMEOUT} s. Other jobs may hold "
                "its cores: wait for them, or ask for fewer workers."
            ) from None
        yield RayPool(markets, actors)
    finally:
        for actor in actors:
            ray.kill(actor)
