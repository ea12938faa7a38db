"""Runs on real Ray workers. How Ray starts and stops is tested in tests/system."""

import os
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest

import medmatch_dist as mm
from medmatch_dist.errors import RunError
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import Task
from medmatch_dist.runtime.ray_session import ray_session
from tests.run_folders import numbers

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ray():
    """One private Ray with two cores, which every run of this file finds and uses."""
    with ray_session(2, None):
        import ray

        yield ray


@pytest.mark.parametrize("workers", [1, None])
def test_workers_give_the_serial_result(finished_run, ray, job, tmp_path, workers, blank_figures):
    result = mm.run(job, tmp_path / "out", workers=workers)
    assert result.work["workers"] == (workers or 2)
    assert numbers(tmp_path / "out") == numbers(finished_run)
    assert ray.is_initialized()


def attempt(function, wait=300):
    with Execution(WorkerOptions(wait=wait), None).workers({"m": None}) as pool:
        pool.collect(("test",), [Task(function, "m", 0, ())] * 3, print)


@pytest.mark.parametrize(
    ("function", "cause"),
    [(lambda *_: 1 / 0, "ZeroDivisionError"), (lambda *_: os._exit(1), "process died")],
)
def test_a_failure_that_repeats_ends_the_run(ray, function, cause):
    with pytest.raises(RunError, match=f"(?s)failed 4 times.*{cause}"):
        attempt(function)


def test_other_code_on_a_node_ends_the_run(ray, monkeypatch):
    monkeypatch.setattr("medmatch_dist.runtime.ray_workers.code_identity", lambda: {"numpy": "0.1"})
    with pytest.raises(RunError, match="another version of numpy"):
        attempt(print)


def test_a_cluster_that_another_program_fills_ends_the_run(ray):
    other = ray.remote(num_cpus=2)(type("Other", (), {"ready": lambda self: 1})).remote()
    ray.get(other.ready.remote())
    with pytest.raises(RunError, match="has 2 cores, and 0 of them are free"):
        attempt(print, wait=2)
    ray.kill(other)


def nap(market, cache, number):
    time.sleep(0.05)
    return np.array([number])


def work_until(pool, condition):
    """Run batches, each of which must be right, until the condition holds after one."""
    deadline, tasks = time.monotonic() + 200, [Task(nap, "m", k, (k,)) for k in range(4)]
    while True:
        assert np.concatenate(list(pool.results(tasks, "naps"))).tolist() == [0, 1, 2, 3]
        if condition():
            return
        assert time.monotonic() < deadline


def test_two_jobs_share_a_cluster_and_a_killed_one_frees_its_share(ray, job, tmp_path):
    address, log = ray.get_runtime_context().gcs_address, tmp_path / "log"
    command = [sys.executable, "-m", "medmatch_dist", "run", job, "--out", tmp_path / "out"]
    command += ["--address", address, "--set", "estimate.generations=100000"]
    with Execution(WorkerOptions(), None).workers({"m": None}) as pool:
        work_until(pool, lambda: pool.size == 2)
        second = psutil.Popen(command, stdout=log.open("w"), stderr=subprocess.STDOUT)
        try:
            work_until(pool, lambda: list(tmp_path.glob("out/checkpoints/0*.npz")) or second.poll())
            work_until(pool, lambda: True)
            assert second.poll() is None and pool.size == 1, log.read_text()
        finally:
            second.kill()
            second.wait()
        work_until(pool, lambda: pool.size == 2)


def test_a_running_ray_is_joined_and_left_running(ray, job, finished_run, tmp_path):
    command = [sys.executable, "-m", "medmatch_dist", "run", job, "--out", tmp_path / "out"]
    subprocess.run([*command, "--address", ray.get_runtime_context().gcs_address], check=True)
    assert numbers(tmp_path / "out") == numbers(finished_run)
    assert ray.cluster_resources()["CPU"] == 2


@pytest.mark.parametrize("seed", range(5))
def test_shares_are_those_of_dealing_out_one_core_at_a_time(seed):
    from medmatch_dist.runtime.nodes.cores import fair_shares

    rng = np.random.default_rng(seed)
    for _ in range(100):
        cores, wanted = int(rng.integers(30)), rng.integers(1, 15, rng.integers(1, 6)).tolist()
        turns = [run for turn in range(15) for run, most in enumerate(wanted) if turn < most]
        dealt = np.bincount(turns[:cores], minlength=len(wanted))
        shares = fair_shares(cores, wanted)
        assert sorted(shares) == sorted(dealt) and np.all(np.array(shares) <= wanted)
        assert np.array_equal(np.array(shares) > 0, dealt > 0)
