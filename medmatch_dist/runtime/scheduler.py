"""Sharing tasks among workers that can be slow, can die, and can arrive at any time.

A *batch* is a list of tasks whose results the caller is waiting for. A *call* is a few of those
tasks, sent to one worker together.
"""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import RunError
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import Pool, Task

ATTEMPTS = 4  # the run fails once one task has failed this many times
CALL_SECONDS = 0.5  # the seconds of work that one call aims to hold
# A call is overdue after _GRACE seconds plus _SLOWDOWN times the seconds that it should take.
_GRACE, _SLOWDOWN = 2.0, 4.0
_UNTIMED = 15.0  # the seconds assumed for a unit of cost, until that kind of work has been timed
_POLL = 0.25  # the longest wait for a reply, in seconds, before overdue calls are looked for
_REMINDER = 15.0  # seconds between messages that say that there is no worker
_UNASSIGNED = -1  # the key of the queue that holds all the tasks until there is a worker


class Reply(NamedTuple):
    """How a call ended: with `results` that took `seconds` on the worker, or with a `failure`."""

    worker: int
    results: Sequence[Any] = ()
    seconds: float = 0.0
    failure: str | None = None


class WorkerGroup(Protocol):
    """What the scheduler needs from a set of workers.

    Each worker has a number that is never used again, and runs at most one call at a time.
    """

    def live_workers(self) -> list[int]:
        """Return the numbers of the workers that are known to be alive, in order."""

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        """Make more markets available to tasks."""

    def request_workers(self, workers: int) -> None:
        """Ask for this many workers. They may arrive later, or never."""

    def send(self, worker: int, tasks: list[Task]) -> None:
        """Start a call on an idle worker, without waiting for it to end."""

    def wait(self, timeout: float) -> list[Reply]:
        """Wait until a call ends, a worker arrives or the time is up, and return any replies."""

    def describe_cores(self) -> str:
        """Describe the cluster's cores, for a message that explains why there is no worker."""


class _Batch:
    """The progress of one list of tasks. A task's number is its position in the list.

    Attributes:
        yielded: How many results the caller has been given. They are given in order.
        finished: The results that have arrived and have not been yielded yet.
        failures: How often each task has failed.
        retries: Tasks that failed or are overdue. They are sent before any others.
        queues: For each worker, the unsent tasks that their slots assign to it.
        workers: The workers among which the queues were last shared.
    """

    def __init__(self, tasks: Sequence[Task], kind: str) -> None:
        self.tasks, self.kind = tasks, kind
        self.yielded = 0
        self.finished: dict[int, Floats] = {}
        self.failures: Counter[int] = Counter()
        self.retries: deque[int] = deque()
        self.queues = {_UNASSIGNED: deque(range(len(tasks)))}
        self.workers: list[int] = []

    def is_done(self, number: int) -> bool:
        return number < self.yielded or number in self.finished

    def share_among(self, workers: list[int]) -> None:
        """Assign the unsent tasks to queues again, if the set of workers has changed."""
        if workers and workers != self.workers:
            waiting = sorted(number for queue in self.queues.values() for number in queue)
            self.workers, self.queues = workers, {}
            for number in waiting:
                worker = workers[self.tasks[number].slot % len(workers)]
                self.queues.setdefault(worker, deque()).append(number)

    def take(self, queue: deque[int], budget: float, most: int) -> list[int]:
        """Remove and return up to `most` unfinished tasks from the front of a queue.

        The first is taken whatever it costs, and the others while the total is within `budget`. A
        task that has failed before goes alone, so that it cannot make others fail with it.
        """
        taken: list[int] = []
        while queue and len(taken) < most:
            number = queue[0]
            if taken and (self.tasks[number].cost > budget or number in self.failures):
                break
            if not self.is_done(queue.popleft()):
                taken.append(number)
                if number in self.failures:
                    break
                budget -= self.tasks[number].cost
        return taken


@dataclass
class _Call:
    """Tasks that have been sent to one worker, and whose reply has not arrived."""

    batch: _Batch
    numbers: list[int]
    cost: int
    sent: float
    is_resent: bool = False


class Scheduler(Pool):
    """A pool that shares its tasks among a `WorkerGroup`.

    A worker goes through its own queue, and then helps with whichever is furthest behind. The tasks
    of an overdue call are also sent to other workers, and the first answer counts. The tasks of a
    failed call are tried again. Results are yielded in the tasks' order, so none of this changes a
    number.

    Args:
        max_wait: The seconds to go without any worker before the run fails.
        say: Receives messages for the user, such as that a worker has failed.
    """

    def __init__(
        self,
        group: WorkerGroup,
        max_wait: float,
        say: Callable[[str], None],
        store: CheckpointStore | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(store)
        self.size = self.largest = 0
        self._group, self._max_wait, self._say, self._clock = group, max_wait, say, clock
        self._calls: dict[int, _Call] = {}
        # The latest timing by kind of work and worker. The worker None stands for any worker.
        self._unit_seconds: dict[tuple[str, int | None], float] = {}
        self._last_had_workers = self._last_reminder = self._last_overdue_check = clock()

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._group.add_markets(markets)

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        batch = _Batch(tasks, kind)
        self._group.request_workers(len(tasks))
        self._last_had_workers = self._last_reminder = self._clock()
        self._dispatch(batch)
        while batch.yielded < len(tasks):
            for reply in self._group.wait(_POLL):
                self._receive(reply, batch)
            self._dispatch(batch)
            while batch.yielded in batch.finished:
                batch.yielded += 1
                yield batch.finished.pop(batch.yielded - 1)

    def _dispatch(self, batch: _Batch) -> None:
        """Send a call to each idle worker, as long as there are tasks to send."""
        workers, now = self._group.live_workers(), self._clock()
        self._check_for_workers(workers, now)
        batch.share_among(workers)
        if now - self._last_overdue_check >= _POLL:
            self._last_overdue_check = now
            self._resend_overdue(batch, now)
        idle = [worker for worker in workers if worker not in self._calls]
        # Workers with tasks in their own queue choose first, so that no other takes those tasks.
        for worker in sorted(idle, key=lambda worker: not batch.queues.get(worker)):
            numbers = self._choose_tasks(batch, worker)
            if not numbers:
                break
            tasks = [batch.tasks[number] for number in numbers]
            self._calls[worker] = _Call(batch, numbers, sum(task.cost for task in tasks), now)
            self._group.send(worker, tasks)

    def _choose_tasks(self, batch: _Batch, worker: int) -> list[int]:
        """Choose the tasks for this worker's next call."""
        unit_seconds = self._seconds_per_unit(batch.kind, worker)
        budget = CALL_SECONDS / unit_seconds if unit_seconds else 0.0
        if numbers := batch.take(batch.retries, budget, len(batch.retries)):
            return numbers
        own = batch.queues.get(worker)
        if own:
            # A worker may run about four rounds of calls ahead of the first unfinished task. Any
            # further, and results would pile up that can be neither yielded nor checkpointed.
            max_ahead = 4 * len(batch.workers) * (1 + budget / batch.tasks[own[0]].cost)
            if own[0] - batch.yielded <= max_ahead:
                return batch.take(own, budget, len(own))
        # Take from the queue with the earliest task, and leave half if it is another worker's.
        not_empty = [queue for queue in batch.queues.values() if queue]
        behind = min(not_empty, key=lambda queue: queue[0], default=deque())
        return batch.take(behind, budget, len(behind) if behind is own else (len(behind) + 1) // 2)

    def _seconds_per_unit(self, kind: str, worker: int) -> float | None:
        return self._unit_seconds.get((kind, worker)) or self._unit_seconds.get((kind, None))

    def _resend_overdue(self, batch: _Batch, now: float) -> None:
        for worker, call in self._calls.items():
            if call.batch is batch and not call.is_resent:
                expected = call.cost * (self._seconds_per_unit(batch.kind, worker) or _UNTIMED)
                if now - call.sent > _GRACE + _SLOWDOWN * expected:
                    call.is_resent = True
                    batch.retries.extend(call.numbers)

    def _receive(self, reply: Reply, batch: _Batch) -> None:
        """Record a call's timing and results or, if it failed, queue its tasks again."""
        call = self._calls.pop(reply.worker)
        if reply.failure is None:
            unit_seconds = max(reply.seconds, 1e-6) / call.cost
            self._unit_seconds[call.batch.kind, reply.worker] = unit_seconds
            self._unit_seconds[call.batch.kind, None] = unit_seconds
        else:
            self._say(f"a worker failed, so its work is placed again: {_last_line(reply.failure)}")
        if call.batch is not batch:
            return
        for position, number in enumerate(call.numbers):
            if batch.is_done(number):
                continue
            if reply.failure is None:
                batch.finished[number] = reply.results[position]
                continue
            batch.failures[number] += 1
            if batch.failures[number] >= ATTEMPTS:
                raise RunError(
                    f"Work on {batch.tasks[number].market!r} failed {ATTEMPTS} times. The last "
                    f"cause was:\n{reply.failure}"
                )
            batch.retries.append(number)

    def _check_for_workers(self, workers: list[int], now: float) -> None:
        """Count the workers. If there are none, tell the user at intervals, and fail in the end."""
        self.size, self.largest = len(workers), max(self.largest, len(workers))
        if workers:
            self._last_had_workers = self._last_reminder = now
        elif now - self._last_had_workers > self._max_wait:
            raise RunError(
                f"No worker for {self._max_wait:g} s: {self._group.describe_cores()}. Add nodes, "
                "wait for other jobs to end, or allow longer with --wait."
            )
        elif now - self._last_reminder > _REMINDER:
            self._last_reminder = now
            self._say(f"waiting for a worker: {self._group.describe_cores()}")


def _last_line(failure: str) -> str:
    return failure.strip().splitlines()[-1][:160]
