"""Ray actors as the relays of nodes, started as cores appear and replaced when they die."""

import itertools
import pickle
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import ray
from ray import cloudpickle
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.nodes.cores import Demand, SharedCores, free_cores, total_cores
from medmatch_dist.runtime.nodes.messages import Call, Packer, Reply, unpack_results
from medmatch_dist.runtime.nodes.processes import WorkerProcesses
from medmatch_dist.runtime.nodes.relay import Relay
from medmatch_dist.runtime.pool import DRAW_MEMORY
from medmatch_dist.runtime.versions import code_identity

LARGEST_RELAY = 128  # cores. A larger node gets several relays, since each needs a socket per core
_CHECK_INTERVAL, _CHECK_AFTER_FAILURE = 1.0, 30.0  # seconds before the next look at the cores
_CHECKS_BEFORE_GIVING_UP_CORES = 3  # Ray's count of free cores lags, so one check can mislead
_START_ATTEMPTS = 3  # failed starts allowed for each relay, before the run fails


class MarketActor:
    """A node's relay, as Ray sees it. Its messages are pickled here, which is faster than Ray."""

    def start(self, cores: int, cache_bytes: int, modules: list[str]) -> dict[str, str]:
        """Start the workers, and return the versions on this node for the driver to check."""
        self._relay = Relay(WorkerProcesses(cores, cache_bytes, modules))
        return code_identity()

    def run(self, message: bytes) -> bytes:
        return pickle.dumps(self._relay.run(*pickle.loads(message)))


@dataclass
class _Actor:
    """What the driver knows of one relay. `machine` is Ray's id of its node."""

    handle: Any
    machine: str
    cores: int
    has_started: bool = False
    has_had_workers: bool = False
    markets_sent: set[str] = field(default_factory=set)


class RayWorkers:
    """A `scheduler.WorkerGroup` with one actor on each node, which holds the cores that it uses.

    An actor is sent a market when it first needs it. Ray is never asked to restart an actor, as the
    arguments of its first calls may be gone by then. A new one is started instead. An actor cannot
    change its size either. So cores that are added on a node get an actor of their own, and to give
    cores to another run an actor is replaced by a smaller one.

    Args:
        least: The workers to ask for, even if no batch has that many tasks.
        most: The most workers to ask for.
    """

    def __init__(self, markets: Mapping[str, Any], least: int, most: int) -> None:
        self._markets, self._least, self._most, self._wanted = dict(markets), least, most, 0
        self._batch, self._packer = -1, Packer(cloudpickle.dumps)
        self._remote: Any = ray.remote(MarketActor)
        self._shared, self._demand = SharedCores(), Demand()
        self._numbers = itertools.count()
        self._actors: dict[int, _Actor] = {}
        self._pending: dict[Any, int] = {}  # each unanswered call, and its actor's number
        self._next_check = self._next_start = 0.0
        self._failed_starts = self._checks_over_share = 0

    def nodes(self) -> dict[int, int]:
        return {node: actor.cores for node, actor in self._actors.items() if actor.has_started}

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._markets.update(markets)

    def request_workers(self, workers: int) -> None:
        wanted = min(max(workers, self._least), self._most)
        if wanted > self._wanted:
            self._wanted, self._next_check = wanted, 0.0
        self._check_cores()

    def send(self, node: int, call: Call) -> None:
        actor = self._actors[node]
        if call.batch != self._batch:
            self._batch, self._packer = call.batch, Packer(cloudpickle.dumps)
        new = {task.market for task in call.tasks} - actor.markets_sent
        actor.markets_sent |= new
        markets = {name: self._packer.pickled(self._markets[name]) for name in new}
        packed = call._replace(tasks=[self._packer.pack(task) for task in call.tasks])
        self._pending[actor.handle.run.remote(pickle.dumps((markets, packed)))] = node

    def wait(self, timeout: float) -> list[tuple[int, Reply]]:
        self._check_cores()
        if not self._pending:
            time.sleep(timeout)
            return []
        ended, others = ray.wait(list(self._pending), timeout=timeout)
        if ended and others:
            ended += ray.wait(others, num_returns=len(others), timeout=0)[0]
        replies = []
        for reference in ended:
            node = self._pending.pop(reference)
            if self._actors[node].has_started:
                replies.append((node, self._read_reply(node, reference)))
            else:
                self._confirm_start(node, reference)
        return replies

    def describe_cores(self) -> str:
        total, free = sum(total_cores().values()), sum(free_cores().values())
        return f"the cluster has {total} cores, and {free} of them are free"

    def shut_down(self) -> None:
        """Free the cores, and let the autoscaler take them away."""
        self._demand.withdraw()
        for node in list(self._actors):
            self._kill(node)
        self._shared.leave()

    def _held(self) -> int:
        return sum(actor.cores for actor in self._actors.values())

    def _check_cores(self) -> None:
        """Move towards this run's share of the cluster, and ask for the cores that it lacks."""
        now = time.monotonic()
        if now < self._next_check:
            return
        self._next_check = now + (_CHECK_INTERVAL if self._actors else _CHECK_INTERVAL / 4)
        share = self._shared.share(self._wanted, self._held())
        self._checks_over_share = self._checks_over_share + 1 if self._held() > share else 0
        if self._checks_over_share >= _CHECKS_BEFORE_GIVING_UP_CORES:
            while self._held() > share:
                self._kill(min(self._actors, key=lambda node: self._actors[node].cores))
            return
        is_starting = not all(actor.has_started for actor in self._actors.values())
        if self._held() >= self._wanted or is_starting:
            return
        free = free_cores()
        if not free:
            self._demand.show(self._wanted - self._held())
        elif not self._demand.withdraw() and now >= self._next_start:
            self._take_cores(free, share)

    def _take_cores(self, free: dict[str, int], share: int) -> None:
        """Start actors on the nodes with the most free cores, until the run holds its share."""
        totals = total_cores()
        for machine in sorted(free, key=lambda machine: -free[machine]):
            ours = sum(actor.cores for actor in self._actors.values() if actor.machine == machine)
            total = totals.get(machine, 0)
            left = min(free[machine], total - ours, share - self._held())
            for first in range(0, left, LARGEST_RELAY):
                cores = min(left - first, LARGEST_RELAY)
                self._start_actor(machine, cores, DRAW_MEMORY // min(total, self._most))

    def _start_actor(self, machine: str, cores: int, cache_bytes: int) -> None:
        # If another job takes the cores first, the actor must fail and not wait for them.
        place = NodeAffinitySchedulingStrategy(machine, soft=False, _fail_on_unavailable=True)
        handle = self._remote.options(
            num_cpus=cores, scheduling_strategy=place, enable_task_events=False
        ).remote()
        node = next(self._numbers)
        self._actors[node] = _Actor(handle, machine, cores)
        modules = sorted({type(market).__module__ for market in self._markets.values()})
        self._pending[handle.start.remote(cores, cache_bytes, modules)] = node

    def _confirm_start(self, node: int, reference: Any) -> None:
        """Read an actor's answer to `start`, and use it if it runs the driver's code."""
        try:
            identity = ray.get(reference)
        except ray.exceptions.ActorUnschedulableError:
            self._kill(node)
            return
        except ray.exceptions.RayError as error:
            self._note_failed_start(node, error)
            return
        own = code_identity()
        if differing := [name for name in own if identity.get(name) != own[name]]:
            raise RunError(
                f"A worker has another version of {', '.join(differing)} than the driver, and "
                "could give other numbers. Install the same versions on every node."
            )
        self._actors[node].has_started = True

    def _read_reply(self, node: int, reference: Any) -> Reply:
        actor = self._actors[node]
        try:
            reply: Reply = pickle.loads(ray.get(reference))
        except ray.exceptions.RayError as error:
            if isinstance(cause := getattr(error, "cause", None), RunError):
                raise cause from None
            if actor.has_had_workers:
                self._kill(node)
            else:
                self._note_failed_start(node, error)
            return Reply(self._batch, lost=str(error) or repr(error))
        if reply.has_workers and not actor.has_had_workers:
            actor.has_had_workers, self._failed_starts = True, 0
        finished = [(numbers, unpack_results(results)) for numbers, results in reply.finished]
        return reply._replace(finished=finished)

    def _note_failed_start(self, node: int, error: Exception) -> None:
        self._kill(node)
        self._failed_starts += 1
        if any(actor.has_had_workers for actor in self._actors.values()):
            self._next_start = time.monotonic() + _CHECK_AFTER_FAILURE
        elif self._failed_starts >= _START_ATTEMPTS * (len(self._actors) + 1):
            raise RunError(
                "Workers fail to start. Install medmatch on every node, or ship it in the "
                f"runtime environment. The last cause was:\n{error}"
            ) from None

    def _kill(self, node: int) -> None:
        ray.kill(self._actors.pop(node).handle)
        self._pending = {call: owner for call, owner in self._pending.items() if owner != node}
