"""The scheduler and the relays, on pretend workers whose clocks only move when they wait."""

from collections import Counter

import numpy as np
import pytest

from medmatch_dist.errors import RunError
from medmatch_dist.runtime.nodes.messages import Reply
from medmatch_dist.runtime.nodes.processes import Answer
from medmatch_dist.runtime.nodes.relay import Relay
from medmatch_dist.runtime.pool import Task
from medmatch_dist.runtime.scheduler import ATTEMPTS, Scheduler


class Node:
    """A real relay. `speeds` is each of its workers' seconds for a task."""

    def __init__(self, speeds, poison):
        self.speeds, self.poison, self.now = list(speeds), poison, 0.0
        self.idle, self.busy, self.pieces = set(range(len(speeds))), {}, []
        self.count = len(speeds)
        self.relay = Relay(self, lambda: self.now)

    def send(self, worker, tasks, markets):
        self.idle.remove(worker)
        numbers, seconds = [number for _, _, (number,) in tasks], len(tasks) * self.speeds[worker]
        self.pieces.append((worker, numbers))
        failure = "Traceback\nMemoryError: too big" if self.poison in numbers else None
        self.busy[worker] = self.now + seconds, Answer(numbers, seconds, failure)

    def receive(self, timeout):
        first = min([self.now + timeout + 1e-9, *(ends for ends, _ in self.busy.values())])
        self.now = max(self.now, first)
        ended = [worker for worker, (ends, _) in self.busy.items() if ends <= self.now]
        self.idle.update(ended)
        return [(worker, self.busy.pop(worker)[1]) for worker in ended]


class Cluster:
    """`speeds` has a list for each node. `lives` is when some nodes arrive and die."""

    def __init__(self, speeds, lives=None, poison=None):
        self.members, self.now = [Node(each, poison) for each in speeds], 0.0
        self.lives = dict.fromkeys(range(len(speeds)), (0, np.inf)) | (lives or {})
        self.calls, self.called, self.said, self.frozen, self.wanted = {}, Counter(), [], set(), 0
        self.pool = Scheduler(self, 60, self.said.append, clock=lambda: self.now)

    def nodes(self):
        born = [node for node, (born, _) in self.lives.items() if born <= self.now]
        return {node: len(self.members[node].speeds) for node in born}

    def request_workers(self, workers):
        self.wanted = workers

    def send(self, node, call):
        assert node not in self.calls
        self.called[node] += 1
        member, dies = self.members[node], self.lives[node][1]
        member.now = self.now
        packed = [(task.market, task.cost, task.arguments) for task in call.tasks]
        reply = member.relay.run({}, call._replace(tasks=packed))
        self.calls[node] = np.inf if node in self.frozen else member.now, reply
        if member.now > dies:
            self.calls[node] = max(dies, self.now), Reply(call.batch, lost="died")

    def wait(self, timeout):
        self.now = min([self.now + timeout, *(ends for ends, _ in self.calls.values())])
        ended = [node for node, (ends, _) in self.calls.items() if ends <= self.now + 1e-6]
        replies = [(node, self.calls.pop(node)[1]) for node in ended]
        self.lives = {
            k: v for k, v in self.lives.items() if not dict(replies).get(k, Reply(0)).lost
        }
        return replies

    def describe_cores(self):
        return "the cluster has 0 cores"

    def results(self, count):
        self.called.clear()
        for member in self.members:
            member.pieces.clear()
        return self.pool.results([Task(None, "m", k, (k,)) for k in range(count)], "work")

    def run(self, count):
        """Check the order of the results, and return the seconds that they took."""
        began = self.now
        assert list(self.results(count)) == list(range(count))
        return self.now - began


@pytest.mark.parametrize("cores", [1, 4, 32])
def test_a_short_batch_is_one_call_to_each_node_and_slots_stay_put(cores):
    cluster, count = Cluster([[0.01] * cores] * 4), 80 * cores
    cluster.run(count)
    assert cluster.run(count) == pytest.approx(0.2) and cluster.wanted == count
    assert cluster.called == dict.fromkeys(range(4), 1)
    for node, member in enumerate(cluster.members):
        for worker, numbers in member.pieces:
            assert {number % (4 * cores) for number in numbers} == {4 * worker + node}


def test_calls_do_not_grow_with_cores_or_tasks():
    calls = []
    for cores, seconds in (2, 0.1), (32, 0.1), (32, 0.02):
        cluster = Cluster([[seconds] * cores] * 2)
        assert cluster.run(round(2 * cores * 5 / seconds)) < 5.2
        calls.append(cluster.called.total())
    assert max(calls) <= 2 * (5 / 0.25 + 3)


def test_a_small_batch_uses_few_nodes_and_a_tiny_one_few_workers():
    for seconds, nodes, workers in (0.01, 2, 64), (0.0005, 1, 32), (1e-5, 1, 2):
        cluster = Cluster([[seconds] * 32] * 16)
        for _ in range(2):
            cluster.run(64)
        assert len(cluster.called) == nodes
        assert sum(len(dict(member.pieces)) for member in cluster.members) == workers


def test_a_batch_that_was_expected_to_be_small_gets_every_node():
    cluster = Cluster([[1e-7] * 2] * 8)
    cluster.run(2000)
    cluster.run(16)
    assert len(cluster.called) == 1
    for member in cluster.members:
        member.speeds = [0.1, 0.1]
    assert cluster.run(2000) < 1.5 * 200 / 16


@pytest.mark.parametrize("speeds", [[[0.01], [0.01], [0.2]], [[0.01, 0.01, 0.2]]])
def test_a_slow_worker_gets_a_small_share(speeds):
    assert Cluster(speeds).run(4100) < 1.05 * 4100 / (100 + 100 + 5)


def test_long_tasks_keep_every_core_busy():
    assert Cluster([[3.0] * 8, [3.0] * 2, [3.0]]).run(55) < 15.3


@pytest.mark.parametrize("hung", ["a worker of two", "a node's only worker", "a relay"])
def test_what_hangs_costs_seconds_once_and_holds_back_no_results(hung):
    cluster = Cluster([[0.01, 0.01]] if hung == "a worker of two" else [[0.01], [0.01]])
    cluster.run(100)
    if hung == "a relay":
        cluster.frozen.add(1)
    else:
        cluster.members[-1].speeds[-1] = 1e6
    times = [cluster.now for _ in cluster.results(6000)]
    assert np.diff(times).max() < 6 and times[-1] < 61
    assert cluster.run(100) == pytest.approx(1, abs=0.01)


def test_tasks_that_all_outlast_the_wait_are_no_lack_of_workers():
    cluster = Cluster([[0.01, 0.01]])
    cluster.run(4)
    cluster.members[0].speeds = [100, 100]
    assert cluster.run(2) == pytest.approx(100, abs=1) and cluster.said == []


def test_nodes_that_arrive_get_work():
    cluster = Cluster([[0.01]] * 4, dict.fromkeys((1, 2, 3), (10, np.inf)))
    assert cluster.run(5000) == pytest.approx(10 + 40 / 4, rel=0.06)
    assert cluster.pool.size == cluster.pool.largest == 4


@pytest.mark.parametrize("seed", range(20))
def test_any_pattern_of_deaths_gives_every_result_in_order(seed):
    rng = np.random.default_rng(seed)
    lives = {m: (born, born + rng.uniform(0, 9)) for m, born in enumerate(rng.uniform(0, 15, 12))}
    speeds = [10 ** rng.uniform(-1.5, 0, rng.integers(1, 4)) for _ in range(13)]
    cluster = Cluster(speeds, lives | {12: (20, np.inf)})
    for count in 1, 700, 3, 300:
        cluster.run(count)
    assert any("placed again: died" in event for event in cluster.said)


def test_many_idle_nodes_that_die_together_use_up_no_attempts():
    cluster = Cluster([[0.01]] * 9, dict.fromkeys(range(8), (0, 5)))
    cluster.run(9)
    cluster.now = 6
    cluster.run(1)
    assert cluster.pool.size == 1


def test_an_error_that_repeats_fails_with_its_cause():
    cluster = Cluster([[0.01] * 2], poison=57)
    with pytest.raises(RunError, match=r"(?s)'m' failed 4 times.*MemoryError: too big"):
        cluster.run(200)
    attempts = [numbers for _, numbers in cluster.members[0].pieces if 57 in numbers]
    assert len(attempts[0]) > 1 and attempts[1:] == [[57]] * (ATTEMPTS - 1)


def test_no_workers_is_said_and_then_fails():
    cluster = Cluster([])
    with pytest.raises(RunError, match="No worker for 60 s: the cluster has 0 cores"):
        cluster.run(5)
    assert cluster.said == ["waiting for a worker: the cluster has 0 cores"] * 3
