"""How many of a cluster's cores a run may take, and how it asks for more."""

import json
import math
import time
from collections.abc import Sequence
from typing import Any

import ray
from ray._private import state
from ray.experimental import internal_kv

_PREFIX = b"medmatch-run/"


def free_cores() -> dict[str, int]:
    """Return the whole cores that nothing holds, for each node that has any."""
    nodes = state.available_resources_per_node().items()
    return {node: int(free["CPU"]) for node, free in nodes if free.get("CPU", 0) >= 1}


def total_cores() -> dict[str, int]:
    """Return the cores of each live node."""
    nodes = state.total_resources_per_node().items()
    return {node: int(resources.get("CPU", 0)) for node, resources in nodes}


def fair_shares(cores: int, wanted: Sequence[int]) -> list[int]:
    """Divide the cores equally among runs, except that none gets more than it wants.

    The runs are listed from the oldest. If there are more runs than cores, the newest get none.
    """
    shares = [0] * len(wanted)
    served = sorted(range(min(cores, len(wanted))), key=lambda run: wanted[run])
    for position, run in enumerate(served):
        shares[run] = min(wanted[run], math.ceil(cores / (len(served) - position)))
        cores -= shares[run]
    return shares


class SharedCores:
    """This run's entry in the list of a cluster's medmatch runs, which Ray's head keeps.

    Each run writes there how many cores it wants and holds, and works out its own share.
    """

    def __init__(self) -> None:
        job = ray.get_runtime_context().get_job_id()
        self._key = _PREFIX + f"{time.time_ns():020d}/{job}".encode()
        self._entry: tuple[int, int] | None = None

    def share(self, wanted: int, held: int) -> int:
        """Publish this run's figures, and return the most cores that it should hold."""
        if (wanted, held) != self._entry:
            self._entry = wanted, held
            internal_kv._internal_kv_put(self._key, json.dumps(self._entry))
        runs = dict(sorted({**self._other_runs(), self._key: (wanted, held)}.items()))
        if len(runs) == 1:
            return wanted
        # Cores that other programs hold are not ours to divide.
        cores = sum(free_cores().values()) + sum(holds for _, holds in runs.values())
        shares = fair_shares(cores, [wants for wants, _ in runs.values()])
        return shares[list(runs).index(self._key)]

    def leave(self) -> None:
        if self._entry is not None:
            internal_kv._internal_kv_del(self._key)

    def _other_runs(self) -> dict[bytes, tuple[int, int]]:
        """Read the other entries, and remove those whose drivers were killed."""
        keys = [key for key in internal_kv._internal_kv_list(_PREFIX) if key != self._key]
        dead = {job["JobID"] for job in state.jobs() if job["IsDead"]} if keys else set()
        runs = {}
        for key in keys:
            if key.decode().rpartition("/")[2] in dead:
                internal_kv._internal_kv_del(key)
            elif entry := internal_kv._internal_kv_get(key):
                wants, holds = json.loads(entry)
                runs[key] = wants, holds
        return runs


def _do_nothing() -> None:
    """The task that stands for a missing core."""


class Demand:
    """Shows Ray's autoscaler the cores that a run lacks, as one waiting task for each.

    The autoscaler adds as many nodes for waiting tasks as it may, and adds up the tasks of all
    jobs. Its ``request_resources`` is granted whole or not at all, and only one job can use it.
    """

    def __init__(self) -> None:
        self._task: Any = ray.remote(num_cpus=1, max_retries=0)(_do_nothing)
        self._waiting: list[Any] = []

    def show(self, cores: int) -> None:
        """Keep this many tasks waiting. Any that has found a core is replaced."""
        if self._waiting:
            _, self._waiting = ray.wait(self._waiting, num_returns=len(self._waiting), timeout=0)
        while len(self._waiting) > cores:
            ray.cancel(self._waiting.pop())
        self._waiting += [self._task.remote() for _ in range(cores - len(self._waiting))]

    def withdraw(self) -> bool:
        """Cancel the tasks, which would get in the way of a relay. Say whether there were any."""
        were_any = bool(self._waiting)
        self.show(0)
        return were_any
