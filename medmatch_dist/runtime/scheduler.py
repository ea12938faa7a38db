"""Sharing tasks among workers that can be slow, can die, and can arrive at any time."""

import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import RunError
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.pool import Pool, Task

ATTEMPTS = 4  # at one task, before its failure is the run's
CALL_SECONDS = 0.5  # of work in one call
_GRACE, _SLOWDOWN = 2.0, 4.0  # a call is overdue after so many seconds plus so many times its due
_UNTIMED = 15.0  # seconds allowed for each unit of work of a kind never seen
_POLL, _REMINDER = 0.25, 15.0  # seconds


class Reply(NamedTuple):
    """How a call ended: with `results` that took `seconds` on the worker, or with a `failure`."""

    member: int
    results: Sequence[Any] = ()
    seconds: float = 0.0
    failure: str | None = None


class WorkerGroup(Protocol):
    """The workers, each with a number that is never used again, and at most one call."""

    def members(self) -> list[int]:
        """Those that are known to be alive, in order."""

    def hold(self, markets: Mapping[str, Any]) -> None: ...

    def want(self, workers: int) -> None:
        """There is work for so many."""

    def send(self, member: int, tasks: list[Task]) -> None: ...

    def wait(self, timeout: float) -> list[Reply]:
        """Return when a call ends or a worker arrives, or at the timeout."""

    def shortage(self) -> str:
        """Why there may be no members."""


class _Batch:
    """The state of one list of tasks. Each member has a lane of them, by slot."""

    def __init__(self, tasks: Sequence[Task], kind: str) -> None:
        self.tasks, self.kind = tasks, kind
        self.handed = 0
        self.finished: dict[int, Floats] = {}
        self.failures: Counter[int] = Counter()
        self.urgent: deque[int] = deque()
        self.lanes = {-1: deque(range(len(tasks)))}
        self.members: list[int] = []

    def is_done(self, number: int) -> bool:
        return number < self.handed or number in self.finished

    def share_among(self, members: list[int]) -> None:
        if members and members != self.members:
            waiting = sorted(number for lane in self.lanes.values() for number in lane)
            self.members, self.lanes = members, {}
            for number in waiting:
                member = members[self.tasks[number].slot % len(members)]
                self.lanes.setdefault(member, deque()).append(number)

    def take(self, lane: deque[int], budget: float, most: int) -> list[int]:
        """Tasks up to a cost of `budget`, and at least one. One that has failed goes alone."""
        taken: list[int] = []
        while lane and len(taken) < most:
            number = lane[0]
            if taken and (self.tasks[number].cost > budget or number in self.failures):
                break
            if not self.is_done(lane.popleft()):
                taken.append(number)
                budget -= float("inf") if number in self.failures else self.tasks[number].cost
        return taken


@dataclass
class _Call:
    batch: _Batch
    numbers: list[int]
    cost: int
    sent: float
    is_copied: bool = False


class Scheduler(Pool):
    """A member works through its own lane, and then helps with whichever is furthest behind.

    An overdue call's tasks are also given to others, and the first answer counts. A failed call's
    tasks are tried again. Results are handed on in order, so none of this changes a number.
    """

    def __init__(
        self,
        group: WorkerGroup,
        patience: float,
        say: Callable[[str], None],
        store: CheckpointStore | None = None,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(store)
        self.size = self.largest = 0
        self._group, self._patience, self._say, self._clock = group, patience, say, clock
        self._calls: dict[int, _Call] = {}
        self._pace: dict[tuple[str, int | None], float] = {}  # seconds for a unit of cost
        self._staffed = self._reminded = self._checked = clock()

    def hold(self, markets: Mapping[str, Any]) -> None:
        self._group.hold(markets)

    def results(self, tasks: Sequence[Task], kind: str) -> Iterator[Floats]:
        batch = _Batch(tasks, kind)
        self._group.want(len(tasks))
        self._staffed = self._reminded = self._clock()
        self._dispatch(batch)
        while batch.handed < len(tasks):
            for reply in self._group.wait(_POLL):
                self._receive(reply, batch)
            self._dispatch(batch)
            while batch.handed in batch.finished:
                batch.handed += 1
                yield batch.finished.pop(batch.handed - 1)

    def _dispatch(self, batch: _Batch) -> None:
        members, now = self._group.members(), self._clock()
        self._count(members, now)
        batch.share_among(members)
        if now - self._checked >= _POLL:
            self._checked = now
            self._copy_overdue(batch, now)
        idle = [member for member in members if member not in self._calls]
        # Those with a lane of their own go first, so that nobody takes what they are about to.
        for member in sorted(idle, key=lambda member: not batch.lanes.get(member)):
            numbers = self._choose(batch, member)
            if not numbers:
                break
            tasks = [batch.tasks[number] for number in numbers]
            self._calls[member] = _Call(batch, numbers, sum(task.cost for task in tasks), now)
            self._group.send(member, tasks)

    def _choose(self, batch: _Batch, member: int) -> list[int]:
        pace = self._pace_of(batch.kind, member)
        budget = CALL_SECONDS / pace if pace else 0.0
        if numbers := batch.take(batch.urgent, budget, len(batch.urgent)):
            return numbers
        own = batch.lanes.get(member)
        # Far ahead of the rest, results would pile up, and none of them could be checkpointed.
        lead = 4 * len(batch.members) * (1 + budget / batch.tasks[own[0]].cost) if own else 0
        if own and own[0] - batch.handed <= lead:
            return batch.take(own, budget, len(own))
        behind = min(filter(None, batch.lanes.values()), key=lambda lane: lane[0], default=deque())
        return batch.take(behind, budget, len(behind) if behind is own else (len(behind) + 1) // 2)

    def _pace_of(self, kind: str, member: int) -> float | None:
        return self._pace.get((kind, member)) or self._pace.get((kind, None))

    def _copy_overdue(self, batch: _Batch, now: float) -> None:
        for member, call in self._calls.items():
            if call.batch is batch and not call.is_copied:
                due = call.cost * (self._pace_of(batch.kind, member) or _UNTIMED)
                if now - call.sent > _GRACE + _SLOWDOWN * due:
                    call.is_copied = True
                    batch.urgent.extend(call.numbers)

    def _receive(self, reply: Reply, batch: _Batch) -> None:
        call = self._calls.pop(reply.member)
        if reply.failure is None:
            for whose in reply.member, None:
                self._pace[call.batch.kind, whose] = max(reply.seconds, 1e-6) / call.cost
        else:
            self._say(f"a worker failed, so its work is placed again: {_gist(reply.failure)}")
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
            batch.urgent.append(number)

    def _count(self, members: list[int], now: float) -> None:
        """Wait for workers, but not in silence and not for ever."""
        self.size, self.largest = len(members), max(self.largest, len(members))
        if members:
            self._staffed = self._reminded = now
        elif now - self._staffed > self._patience:
            raise RunError(
                f"No worker for {self._patience:g} s: {self._group.shortage()}. Add nodes, wait "
                "for other jobs to end, or allow longer with --wait."
            )
        elif now - self._reminded > _REMINDER:
            self._reminded = now
            self._say(f"waiting for a worker: {self._group.shortage()}")


def _gist(failure: str) -> str:
    return failure.strip().splitlines()[-1][:160]
