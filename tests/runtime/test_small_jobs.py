"""Which jobs run in this process, and when they move to Ray."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import SerialPool, Task
from medmatch_dist.runtime.small_jobs import SmallJobPool
from tests.run_folders import numbers


class RayStartedError(Exception):
    pass


@pytest.fixture
def no_ray(monkeypatch):
    def start(*_):
        raise RayStartedError

    monkeypatch.setattr("medmatch_dist.runtime.execution.ray_session", start)


def test_a_small_job_says_that_it_runs_here(
    job, finished_run, tmp_path, no_ray, blank_figures, capsys, monkeypatch
):
    monkeypatch.setattr("medmatch_dist.runtime.small_jobs._WORTH_RAY", np.inf)  # on a busy machine
    assert main(["run", str(job), "--out", str(tmp_path / "out")]) == 0
    assert "runs in this process without starting Ray" in capsys.readouterr().err
    assert numbers(tmp_path / "out") == numbers(finished_run)
    assert mm.load(tmp_path / "out").work["workers"] == 1


@pytest.mark.parametrize("reason", ["workers", "address", "submitted", "long"])
def test_ray_is_used_if_asked_for_or_needed(reason, no_ray, monkeypatch):
    options = {"workers": WorkerOptions(1), "address": WorkerOptions(address="local")}
    if reason == "submitted":
        monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    execution = Execution(options.get(reason, WorkerOptions()), None)
    with pytest.raises(RayStartedError), execution.workers({}, 60 if reason == "long" else 1):
        pass


@pytest.mark.slow
def test_the_demo_stays_on_ray(tmp_path, no_ray, monkeypatch):
    monkeypatch.setattr("medmatch_dist.runtime.execution.RAY_START", np.inf)
    monkeypatch.setattr("medmatch_dist.match.session.MatchSession.compile", lambda _: None)
    with pytest.raises(RayStartedError):
        main(["demo", "--out", str(tmp_path)])


@pytest.mark.parametrize(
    ("batches", "done_here"),
    [
        ([[5] + [0.01] * 99], None),  # a slow first task is no sign of a long batch
        ([[1] * 100], 2),
        ([[3]] * 10, 6),
    ],
)
def test_a_job_moves_to_ray_once_it_proves_long(batches, done_here):
    now, done, moved = [0.0], [], []

    def work(market, cache, seconds):
        now[0] += seconds
        done.append(seconds)
        return market + len(done)

    def start_ray(markets):
        moved.append(len(done))
        return SerialPool(markets)

    pool, results = SmallJobPool({}, start_ray, clock=lambda: now[0]), []
    pool.add_markets({"m": 10})
    for batch in batches:
        results += pool.results([Task(work, "m", 0, (seconds,)) for seconds in batch], "work")
    assert results == list(range(11, 11 + sum(map(len, batches))))
    assert moved == ([] if done_here is None else [done_here])
