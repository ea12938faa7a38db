"""A node's real worker processes, without Ray."""

import operator
import pickle
import time

import numpy as np
import psutil
import pytest

from medmatch_dist.runtime.nodes import processes
from medmatch_dist.runtime.nodes.messages import Packer, pack_result, unpack_results, unpack_tasks
from medmatch_dist.runtime.pool import Task


def test_a_shared_argument_is_sent_once():
    large, packer = list(range(10_000)), Packer(pickle.dumps)
    tasks = [Task(max, "m", 0, (large, [number]), 3) for number in range(50)]
    message = pickle.dumps([packer.pack(task) for task in tasks])
    assert len(message) < 1.2 * len(pickle.dumps(large))
    assert unpack_tasks(pickle.loads(message)) == tasks


def test_results_keep_their_values_types_and_layout():
    table = np.arange(6.0).reshape(2, 3) / 7
    results = [table, table.T, table.astype(np.float32), np.arange(3), np.zeros((0, 2))]
    for found, result in zip(unpack_results(list(map(pack_result, results))), results, strict=True):
        np.testing.assert_array_equal(found, result, strict=True)
        assert found.flags.c_contiguous == result.flags.c_contiguous


# Windows and macOS spawn their workers.
@pytest.mark.parametrize("method", ["fork", pytest.param("spawn", marks=pytest.mark.slow)])
def test_workers_answer_fail_are_replaced_and_end(method, monkeypatch):
    monkeypatch.setattr(processes, "_START_METHOD", method)
    monkeypatch.setattr(processes, "_THREAD_VARIABLES", ())
    earlier, deadline = psutil.Process().children(), time.monotonic() + 100
    node = processes.WorkerProcesses(2, 0, ["no_such_module"])

    def until_idle():
        answers = node.receive(0.1)
        while len(node.idle) < 2 and time.monotonic() < deadline:
            answers += node.receive(0.1)
        return [answer for _, answer in answers]

    def ask(function):
        task = Packer(pickle.dumps).pack(Task(function, "m", 0, ()))
        node.send(0, [task], {"m": pickle.dumps([1, 2])})
        (answer,) = until_idle()
        return answer.failure or unpack_results(answer.results)

    def workers():
        starters = set(psutil.Process().children()) - set(earlier)
        return [worker for starter in starters for worker in starter.children()]

    assert until_idle() == [] and ask(operator.contains) == [False]
    assert "TypeError" in ask(operator.add)
    killed = workers()
    for worker in killed:
        worker.kill()
    while any(p.is_running() and p.status() != psutil.STATUS_ZOMBIE for p in killed):
        time.sleep(0.01)
    assert ["process died" in answer.failure for answer in until_idle()] == [True, True]
    assert ask(operator.contains) == [False]
    living = workers()
    node.close()
    assert len(living) == 2 and psutil.wait_procs(living, timeout=60)[1] == []
