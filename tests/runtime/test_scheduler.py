"""The scheduler, on a pretend group whose clock only moves when it waits."""

import numpy as np
import pytest

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.pool import Task
from medmatch_dist.runtime.scheduler import ATTEMPTS, Reply, Scheduler


class WorkerGroup:
    """`speeds` is each member's seconds for a task. `lives` is when some arrive and die."""

    def __init__(self, speeds, lives=None, poison=None):
        self.speeds, self.poison, self.now = speeds, poison, 0.0
        self.lives = dict.fromkeys(range(len(speeds)), (0, np.inf)) | (lives or {})
        self.calls, self.sent, self.said, self.wanted = {}, [], [], 0
        self.pool = Scheduler(self, 60, self.said.append, clock=lambda: self.now)

    def live_workers(self):
        living = [m for m, (born, dies) in self.lives.items() if born <= self.now < dies]
        return sorted({*living, *self.calls})

    def request_workers(self, workers):
        self.wanted = workers

    def send(self, member, tasks):
        assert member not in self.calls
        numbers, seconds = [task.arguments[0] for task in tasks], len(tasks) * self.speeds[member]
        self.sent.append((member, numbers))
        ends, reply = self.now + seconds, Reply(member, numbers, seconds)
        if ends > self.lives[member][1]:
            ends, reply = self.lives[member][1], Reply(member, failure="died")
        elif self.poison in numbers:
            reply = Reply(member, failure="Traceback\nMemoryError: too big")
        self.calls[member] = ends, reply

    def wait(self, timeout):
        self.now = min([self.now + timeout, *(ends for ends, _ in self.calls.values())])
        ended = [member for member, (ends, _) in self.calls.items() if ends <= self.now]
        return [self.calls.pop(member)[1] for member in ended]

    def describe_cores(self):
        return "the cluster has 0 cores"

    def run(self, count):
        """Check the order of the results, and return the seconds that they took."""
        began, self.sent = self.now, []
        tasks = [Task(None, "m", number, (number,)) for number in range(count)]
        assert list(self.pool.results(tasks, "work")) == list(range(count))
        return self.now - began


def test_a_short_batch_is_one_call_to_each_worker_and_slots_stay_put():
    group = WorkerGroup([0.01] * 4)
    group.run(80)
    assert group.run(80) == pytest.approx(0.2) and group.wanted == 80
    assert group.sent == [(member, list(range(member, 80, 4))) for member in range(4)]


def test_a_slow_worker_gets_a_small_share():
    group = WorkerGroup([0.01, 0.01, 0.2])
    assert group.run(4100) < 1.05 * 4100 / (100 + 100 + 5)


def test_a_hung_worker_costs_seconds_once_and_holds_back_no_results():
    group = WorkerGroup([0.01, 0.01])
    group.run(100)
    group.speeds[1] = 1e6
    tasks = [Task(None, "m", number, (number,)) for number in range(6000)]
    times = [group.now for _ in group.pool.results(tasks, "work")]
    assert np.diff(times).max() < 6 and times[-1] < 61
    assert group.run(100) == pytest.approx(1)


def test_workers_that_arrive_get_work():
    group = WorkerGroup([0.01] * 4, {member: (10, np.inf) for member in (1, 2, 3)})
    assert group.run(5000) == pytest.approx(10 + 40 / 4, rel=0.06)
    assert group.pool.size == group.pool.largest == 4


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_of_deaths_gives_every_result_in_order(seed):
    rng = np.random.default_rng(seed)
    lives = {m: (born, born + rng.uniform(0, 9)) for m, born in enumerate(rng.uniform(0, 15, 12))}
    group = WorkerGroup(list(10 ** rng.uniform(-2, 0, 13)), lives | {12: (20, np.inf)})
    for count in 1, 700, 3, 300:
        group.run(count)
    assert any("placed again: died" in event for event in group.said)


def test_an_error_that_repeats_fails_with_its_cause():
    group = WorkerGroup([0.01] * 2, poison=57)
    with pytest.raises(RunError, match=r"(?s)'m' failed 4 times.*MemoryError: too big"):
        group.run(200)
    attempts = [numbers for _, numbers in group.sent if 57 in numbers]
    assert len(attempts[0]) > 1 and attempts[1:] == [[57]] * (ATTEMPTS - 1)


def test_no_workers_is_said_and_then_fails():
    group = WorkerGroup([])
    with pytest.raises(RunError, match="No worker for 60 s: the cluster has 0 cores"):
        group.run(5)
    assert group.said == ["waiting for a worker: the cluster has 0 cores"] * 3
