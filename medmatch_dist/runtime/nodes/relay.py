"""A node's relay, which takes tasks from the driver and keeps the node's workers busy with them.

The driver sends one message to a node, however many cores it has. The relay hands the tasks to its
workers a few at a time, as a *piece*, and gathers their results into one reply. It never unpickles
a task, a market or a result.
"""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from medmatch_dist.runtime.nodes.messages import (
    GRACE,
    REPLY_SECONDS,
    Call,
    PackedResult,
    PackedTask,
    Reply,
)
from medmatch_dist.runtime.nodes.processes import WorkerProcesses

# A piece is half of a worker's waiting tasks, so that the last pieces are short and all the workers
# finish together. But it is long enough that the relay sends one every _PIECE_INTERVAL at most.
_PIECE_INTERVAL, _LONGEST_PIECE = 0.002, 0.25  # seconds
_EARLY_REPLY = 0.05  # the least seconds before a reply that asks for more tasks
_SLOWDOWN = 4.0  # a piece is overdue after GRACE plus this many times the seconds it should take
_UNTIMED = 15.0  # the seconds assumed for a unit of cost, until that kind of work has been timed

_Queue = deque[tuple[int, PackedTask]]


@dataclass
class _Piece:
    """Tasks that one worker is running."""

    batch: int
    numbers: list[int]
    cost: int
    sent: float
    is_overdue: bool = False


class Relay:
    """Runs calls on a node's workers.

    A worker goes through the tasks whose draws it should have, and then helps whichever worker has
    the most left.
    """

    def __init__(
        self, processes: WorkerProcesses, clock: Callable[[], float] = time.perf_counter
    ) -> None:
        self._processes, self._clock = processes, clock
        self._markets: dict[str, bytes] = {}
        self._batch = -1
        self._unit_seconds = _UNTIMED
        self._own_seconds: dict[int, float] = {}  # each worker's latest for a unit, in this batch
        self._alone: set[int] = set()
        self._queues: dict[int, _Queue] = {}  # by worker, and never empty
        self._running: dict[int, _Piece] = {}

    def run(self, new_markets: Mapping[str, bytes], call: Call) -> Reply:
        """Add the call's tasks, and reply once all are done, more are needed or the time is up."""
        began, timeout, seconds = self._clock(), 0.0, 0.0
        finished: list[tuple[list[int], Sequence[PackedResult]]] = []
        failed: list[tuple[list[int], str]] = []
        self._markets.update(new_markets)
        self._accept(call)
        while True:
            for worker, answer in self._processes.receive(timeout):
                piece = self._running.pop(worker, None)
                numbers = piece.numbers if piece and piece.batch == call.batch else []
                if answer.failure is not None:
                    failed.append((numbers, answer.failure))
                elif piece and numbers:
                    finished.append((numbers, answer.results))
                    seconds += answer.seconds
                    self._own_seconds[worker] = answer.seconds / piece.cost
            self._give_out_tasks()
            longest = REPLY_SECONDS
            if self._processes.idle:  # so no task is waiting
                if not any(piece.batch == call.batch for piece in self._running.values()):
                    break
                if failed or (finished and call.has_more):
                    longest = _EARLY_REPLY
            timeout = began + longest - self._clock()
            if timeout <= 0:
                break
        overdue = self._newly_overdue()
        is_available = bool(self._processes.idle) or any(
            piece.batch == call.batch and not piece.is_overdue for piece in self._running.values()
        )
        if not is_available:
            self._queues.clear()
        has_workers = bool(self._processes.idle or self._running)
        return Reply(call.batch, finished, seconds, failed, overdue, has_workers, is_available)

    def _accept(self, call: Call) -> None:
        if call.batch != self._batch:
            self._batch, self._queues, self._own_seconds, self._alone = call.batch, {}, {}, set()
        self._unit_seconds = call.unit_seconds or _UNTIMED
        self._alone.update(call.alone)
        for number, task, worker in zip(call.numbers, call.tasks, call.workers, strict=True):
            self._queues.setdefault(worker, deque()).append((number, task))

    def _give_out_tasks(self) -> None:
        queues, idle = self._queues, self._processes.idle
        for worker in idle.intersection(queues):
            self._send_piece(worker, worker)
        while queues and idle:
            self._send_piece(min(idle), max(queues, key=lambda owner: len(queues[owner])))

    def _send_piece(self, worker: int, owner: int) -> None:
        """Give `worker` the first few of the tasks that wait for `owner`."""
        queue = self._queues[owner]
        unit_seconds = max(self._unit_seconds, self._own_seconds.get(worker, 0.0))
        half = sum(cost for _, (_, cost, _) in queue) * self._unit_seconds / 2
        budget = (
            min(max(half, _PIECE_INTERVAL * self._processes.count), _LONGEST_PIECE) / unit_seconds
        )
        numbers: list[int] = []
        tasks, total = [], 0
        while queue:
            number, task = queue[0]
            _, cost, _ = task
            if numbers and (total + cost > budget or self._alone & {number, numbers[0]}):
                break
            queue.popleft()
            numbers.append(number)
            tasks.append(task)
            total += cost
        if not queue:
            del self._queues[owner]
        self._running[worker] = _Piece(self._batch, numbers, total, self._clock())
        self._processes.send(worker, tasks, self._markets)

    def _newly_overdue(self) -> list[int]:
        now, numbers = self._clock(), []
        for piece in self._running.values():
            allowed = GRACE + _SLOWDOWN * piece.cost * self._unit_seconds
            if piece.batch == self._batch and not piece.is_overdue and now - piece.sent > allowed:
                piece.is_overdue = True
                numbers += piece.numbers
        return numbers
