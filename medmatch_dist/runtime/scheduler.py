"""Sharing tasks among nodes that can be slow, can die, and can arrive at any time.

The scheduler deals with whole nodes, and each node's relay deals with its own workers. So the
number of messages that the driver handles grows with the nodes, and not with their cores.
`nodes/messages.py` says what a batch and a call are.
"""

import itertools
import time
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import RunError
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.nodes.messages import GRACE, REPLY_SECONDS, Call, Reply
from medmatch_dist.runtime.nodes.placement import Workers, choose_workers
from medmatch_dist.runtime.pool import Pool, Task

ATTEMPTS = 4  # the run fails once one task has failed this many times
_STOCK_SECONDS = 2 * REPLY_SECONDS  # the work that a node holds for each core, so that none idles
_STOCK_TASKS = 100  # the most tasks for each core, in case they take far longer than expected
_SHORT_BATCH = 1.0  # seconds. A batch that lasts longer gets every node, whatever was expected
_REMINDER = 15.0  # seconds between messages that say that there is no worker
_UNASSIGNED = -1  # the key of the queue that holds all the tasks until there is a node


class WorkerGroup(Protocol):
    """What the scheduler needs from a set of nodes.

    Each node has a number that is never used again, and answers at most one call at a time.
    """

    def nodes(self) -> Mapping[int, int]:
        """Return the cores of each node that can be called. A node may leave without a reply."""

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        """Make more markets available to tasks."""

    def request_workers(self, workers: int) -> None:
        """Ask for this many workers. They may arrive later, or never."""

    def send(self, node: int, call: Call) -> None:
        """Start a call, without waiting for it to end."""

    def wait(self, timeout: float) -> list[tuple[int, Reply]]:
        """Wait until a call ends, a node arrives or the time is up, and return any replies."""

    def describe_cores(self) -> str:
        """Describe the cluster's cores, for a message that explains why there is no worker."""


@dataclass
class _Node:
    """A node's state as of its latest reply, and when any unanswered call was sent."""

    cores: int
    has_workers: bool = False
    is_available: bool = False
    called: float | None = None


class _Batch:
    """The progress of one list of tasks.

    Attributes:
        yielded: How many results the caller has been given. They are given in order.
        finished: The results that have arrived and have not been yielded yet.
        failures: How often each task has failed.
        retries: Tasks that failed or are overdue. They are sent before any others.
        queues: For each node that was chosen, the unsent tasks that their slots assign to it.
        workers: The workers among which the queues were last shared.
        held: For each node, the cost of each task that it has been sent and has not answered.
    """

    def __init__(self, serial: int, tasks: Sequence[Task], kind: str, began: float) -> None:
        self.serial, self.tasks, self.kind, self.began = serial, tasks, kind, began
        self.cost = sum(task.cost for task in tasks)
        self.yielded = 0
        self.finished: dict[int, Floats] = {}
        self.failures: Counter[int] = Counter()
        self.retries: deque[int] = deque()
        self.queues = {_UNASSIGNED: deque(range(len(tasks)))}
        self.workers: Workers = ()
        self.chosen_from: tuple[Any, ...] = ()
        self.held: defaultdict[int, dict[int, int]] = defaultdict(dict)

    def is_done(self, number: int) -> bool:
        return number < self.yielded or number in self.finished

    def share_among(self, workers: Workers) -> None:
        """Assign the unsent tasks to the queues of these workers' nodes."""
        waiting = sorted(itertools.chain.from_iterable(self.queues.values()))
        self.workers, self.queues = workers, {node: deque() for node in dict(workers)}
        for number in waiting:
            node, _ = workers[self.tasks[number].slot % len(workers)]
            self.queues[node].append(number)

    def take(self, queue: deque[int], most: int, node: int, cores: int, stock: float) -> list[int]:
        """Move up to `most` unfinished tasks from the front of a queue to a node, and return them.

        The node is given a task for each of its cores, whatever they cost, and further tasks while
        the cost of all that it holds is within `stock`.
        """
        held, taken = self.held[node], list[int]()
        stock -= sum(held.values())
        while queue and len(taken) < most and len(held) < _STOCK_TASKS * cores:
            cost = self.tasks[queue[0]].cost
            if len(held) >= cores and cost > stock:
                break
            if not self.is_done(number := queue.popleft()):
                taken.append(number)
                held[number] = cost
                stock -= cost
        return taken


class Scheduler(Pool):
    """A pool that shares its tasks among a `WorkerGroup`.

    A node goes through its own queue, and then helps with whichever is furthest behind. Overdue
    tasks are also sent to other workers, and the first answer counts. Failed tasks are tried again.
    Results are yielded in the tasks' order, so none of this changes a number.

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
        self._serials = itertools.count()
        self._nodes: dict[int, _Node] = {}
        # The latest timing by kind of work and node. The node None stands for any node.
        self._unit_seconds: dict[tuple[str, int | None], float] = {}
        self._last_had_workers = self._last_reminder = clock()

    def add_markets(self, markets: Mapping[str, Any]) -> None:
        self._group.add_markets(markets)

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        self._group.request_workers(len(tasks))
        batch = _Batch(next(self._serials), tasks, kind, self._clock())
        self._last_had_workers = self._last_reminder = batch.began
        for state in self._nodes.values():
            state.is_available &= state.called is None
        while batch.yielded < len(tasks):
            if batch.yielded + len(batch.finished) < len(tasks):
                self._dispatch(batch)
            if batch.yielded not in batch.finished:
                for node, reply in self._group.wait(REPLY_SECONDS):
                    self._receive(node, reply, batch)
                self._note_silent_nodes(batch)
                continue
            while batch.yielded in batch.finished:
                batch.yielded += 1
                yield batch.finished.pop(batch.yielded - 1)

    def _dispatch(self, batch: _Batch) -> None:
        """Call each node that can be given tasks, has tasks to answer, or has yet to be ready."""
        now = self._clock()
        self._update_nodes(batch)
        self._check_for_workers(now)
        self._choose_workers(batch, now)
        uncalled = [node for node, state in self._nodes.items() if state.called is None]
        # Nodes with tasks in their own queue choose first, so that no other takes those tasks.
        uncalled.sort(key=lambda node: not batch.queues.get(node))
        chosen = {node: self._choose_tasks(batch, node) for node in uncalled}
        has_more = bool(batch.retries) or any(batch.queues.values())
        for node, numbers in chosen.items():
            state, workers = self._nodes[node], batch.workers
            if state.is_available and not batch.held[node]:
                continue
            tasks = [batch.tasks[number] for number in numbers]
            preferred = [workers[task.slot % len(workers)][1] % state.cores for task in tasks]
            alone = batch.failures.keys() & numbers
            unit_seconds = self._seconds_per_unit(batch.kind, node)
            call = Call(batch.serial, numbers, tasks, preferred, alone, unit_seconds, has_more)
            self._group.send(node, call)
            state.called = self._clock()

    def _update_nodes(self, batch: _Batch) -> None:
        """Add the nodes that have arrived, and take back the tasks of those that have left."""
        cores = self._group.nodes()
        for node in self._nodes.keys() - cores.keys():
            del self._nodes[node]
            batch.retries.extend(batch.held.pop(node, ()))
        for node in sorted(cores.keys() - self._nodes.keys()):
            self._nodes[node] = _Node(cores[node])

    def _choose_workers(self, batch: _Batch, now: float) -> None:
        """Choose the batch's workers, and again if the nodes change or it turns out to be long."""
        nodes = {node: state.cores for node, state in self._nodes.items() if state.is_available}
        is_long = now - batch.began > _SHORT_BATCH
        if nodes and (nodes, is_long) != batch.chosen_from:
            batch.chosen_from = nodes, is_long
            unit_seconds = None if is_long else self._unit_seconds.get((batch.kind, None))
            seconds = None if unit_seconds is None else batch.cost * unit_seconds
            batch.share_among(choose_workers(nodes, len(batch.tasks), seconds))

    def _choose_tasks(self, batch: _Batch, node: int) -> list[int]:
        """Choose the tasks for this node's next call."""
        state = self._nodes[node]
        if not state.is_available or node not in batch.queues:
            return []
        unit_seconds = self._seconds_per_unit(batch.kind, node)
        # Until the work has been timed, each core gets a task to run and one to follow it.
        each = _STOCK_SECONDS / unit_seconds if unit_seconds else 2 * batch.cost / len(batch.tasks)
        room = node, state.cores, state.cores * each
        numbers = batch.take(batch.retries, len(batch.retries), *room)
        own = batch.queues[node]
        if own:
            # A node may run about four stocks of work ahead of the first unfinished task. Any
            # further, and results would pile up that can be neither yielded nor checkpointed.
            max_ahead = 4 * len(batch.workers) * (1 + each / batch.tasks[own[0]].cost)
            if own[0] - batch.yielded <= max_ahead:
                return numbers + batch.take(own, len(own), *room)
        # Take from the queue with the earliest task, and leave half if it is another node's.
        not_empty = [queue for queue in batch.queues.values() if queue]
        behind = min(not_empty, key=lambda queue: queue[0], default=own)
        most = len(behind) if behind is own else (len(behind) + 1) // 2
        return numbers + batch.take(behind, most, *room)

    def _seconds_per_unit(self, kind: str, node: int) -> float | None:
        return self._unit_seconds.get((kind, node)) or self._unit_seconds.get((kind, None))

    def _receive(self, node: int, reply: Reply, batch: _Batch) -> None:
        """Record a reply's results and timing, and queue again whatever failed or is overdue."""
        state, held = self._nodes[node], batch.held[node]
        if reply.lost is not None:
            reply = reply._replace(batch=batch.serial, failed=[(list(held), reply.lost)])
            # Other nodes may have died with it, so they must answer before they get tasks. A task
            # that was sent to each of them in turn would use up its attempts, and fail the run.
            for other in self._nodes.values():
                other.is_available = False
        elif held and not state.has_workers:  # it was only slow to answer, and still has its tasks
            batch.retries = deque(number for number in batch.retries if number not in held)
        state.called, state.has_workers = None, reply.has_workers
        state.is_available = reply.is_available and reply.lost is None
        for cause in dict.fromkeys(_last_line(failure) for _, failure in reply.failed):
            self._say(f"a worker failed, so its work is placed again: {cause}")
        if reply.batch != batch.serial:
            return
        self._record_results(node, reply, batch)
        for numbers, failure in reply.failed:
            for number in numbers:
                held.pop(number, None)
                self._record_failure(number, failure, batch)
        batch.retries.extend(reply.overdue if reply.is_available else held)
        if not reply.is_available:
            held.clear()

    def _record_results(self, node: int, reply: Reply, batch: _Batch) -> None:
        held, cost = batch.held[node], 0
        for numbers, results in reply.finished:
            for number, result in zip(numbers, results, strict=True):
                held.pop(number, None)
                cost += batch.tasks[number].cost
                if number >= batch.yielded:
                    batch.finished[number] = result
        if cost:
            unit_seconds = max(reply.seconds, 1e-6) / cost
            self._unit_seconds[batch.kind, node] = self._unit_seconds[batch.kind, None] = (
                unit_seconds
            )

    def _record_failure(self, number: int, failure: str, batch: _Batch) -> None:
        if batch.is_done(number):
            return
        batch.failures[number] += 1
        if batch.failures[number] >= ATTEMPTS:
            raise RunError(
                f"Work on {batch.tasks[number].market!r} failed {ATTEMPTS} times. The last "
                f"cause was:\n{failure}"
            )
        batch.retries.append(number)

    def _note_silent_nodes(self, batch: _Batch) -> None:
        """Offer to others the tasks of any node that should have replied by now."""
        latest = self._clock() - REPLY_SECONDS - GRACE
        for node, state in self._nodes.items():
            if state.has_workers and state.called is not None and state.called < latest:
                state.has_workers = state.is_available = False
                batch.retries.extend(batch.held[node])

    def _check_for_workers(self, now: float) -> None:
        """Count the workers. If there are none, tell the user at intervals, and fail in the end."""
        self.size = sum(state.cores for state in self._nodes.values() if state.has_workers)
        self.largest = max(self.largest, self.size)
        if self.size:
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
