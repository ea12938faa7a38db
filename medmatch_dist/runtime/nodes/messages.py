"""What the driver and a node's relay say to each other.

A *batch* is a list of tasks whose results the driver is waiting for, and a task's *number* is its
position in that list. A *call* gives a node some of those tasks, or none, and is answered within
`REPLY_SECONDS` with whatever has been finished since the last one.
"""

import pickle
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.runtime.pool import Task

REPLY_SECONDS = 0.25
GRACE = 2.0  # the seconds by which a node or a worker may be late, before others get its tasks
_PLAIN_TYPES = {int, float, bool, str}  # they hold no code, so the faster plain pickle will do

PackedTask = tuple[str, int, tuple[bytes, ...]]
"""A task's market and cost, and then its function and each of its arguments as a pickle."""
PackedResult = tuple[tuple[int, ...] | None, bytes]
"""The shape and the bytes of a plain array of floats, or else None and a pickle."""


class Call(NamedTuple):
    """More tasks for a node.

    Attributes:
        batch: The batch's serial number. A node drops the waiting tasks of any earlier batch.
        tasks: A `Task` for each of `numbers`, or a `PackedTask` once the call has been sent.
        workers: For each task, the worker of this node that should have its draws.
        alone: The numbers that have failed before. They must not make other tasks fail with them.
        unit_seconds: The expected seconds for a unit of cost, if this kind of work has been timed.
        has_more: Whether the driver has further tasks, so that idle workers should be reported.
    """

    batch: int
    numbers: Sequence[int]
    tasks: Sequence[Any]
    workers: Sequence[int]
    alone: Collection[int]
    unit_seconds: float | None
    has_more: bool


class Reply(NamedTuple):
    """What has happened on a node since its last reply.

    Attributes:
        finished: Lists of numbers, each with its results, which are packed on the way.
        seconds: The time that the workers took for those.
        failed: Lists of numbers, each with the cause of its failure.
        overdue: Numbers that are taking far too long. They are still being worked on.
        has_workers: Whether any of the node's processes is running.
        is_available: Whether any of them is idle or on time. If none is, the node has dropped its
            waiting tasks.
        lost: Why the node itself has died, if it has. The driver writes such a reply.
    """

    batch: int
    finished: Sequence[tuple[Sequence[int], Any]] = ()
    seconds: float = 0.0
    failed: Sequence[tuple[Sequence[int], str]] = ()
    overdue: Sequence[int] = ()
    has_workers: bool = True
    is_available: bool = True
    lost: str | None = None


class Packer:
    """Pickles the tasks of one batch, so that a relay can share them out without reading them.

    An object that many tasks refer to is pickled once, and is sent once in each message.
    `dumps` must be able to pickle a function that workers cannot import, such as a user's.
    """

    def __init__(self, dumps: Callable[[Any], bytes]) -> None:
        self._dumps = dumps
        self._pickles: dict[int, bytes] = {}
        self._kept: list[Any] = []  # so that no other object can be given the same id

    def pack(self, task: Task) -> PackedTask:
        return task.market, task.cost, tuple(map(self.pickled, (task.function, *task.arguments)))

    def pickled(self, value: Any) -> bytes:
        found = self._pickles.get(id(value))
        if found is None:
            dumps = pickle.dumps if type(value) in _PLAIN_TYPES else self._dumps
            found = self._pickles[id(value)] = dumps(value)
            self._kept.append(value)
        return found


def unpack_tasks(packed: Sequence[PackedTask]) -> list[Task]:
    """Restore the tasks. An object that several of them share is restored once."""
    distinct = {id(part): part for _, _, parts in packed for part in parts}
    objects = {key: pickle.loads(part) for key, part in distinct.items()}
    tasks = []
    for market, cost, parts in packed:
        function, *arguments = [objects[id(part)] for part in parts]
        tasks.append(Task(function, market, 0, tuple(arguments), cost))
    return tasks


def pack_result(result: Any) -> PackedResult:
    """Pack a task's result. The driver reads plain bytes several times as fast as a pickle."""
    if type(result) is np.ndarray and result.dtype == np.float64 and result.flags.c_contiguous:
        return result.shape, result.tobytes()
    return None, pickle.dumps(result)


def unpack_results(packed: Sequence[PackedResult]) -> list[Any]:
    return [
        pickle.loads(data) if shape is None else np.frombuffer(data).reshape(shape)
        for shape, data in packed
    ]
