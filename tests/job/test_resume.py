"""An interrupted run carries on from its checkpoints, and gives the same result."""

import itertools
import json
import shutil
from collections import Counter

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.runtime.pool import Worker
from tests.match import economy
from tests.run_folders import numbers

pytestmark = pytest.mark.usefixtures("blank_figures")

ANALYSES = """
two_step = true
[moments]
weight_replicates = 300
[[analysis]]
kind = "slices"
draws = 20
[[analysis]]
kind = "tuition"
draws = 24
"""


@pytest.fixture(scope="module")
def long_job(tmp_path_factory):
    job = economy.write_job(tmp_path_factory.mktemp("resume") / "job")
    job.write_text(economy.JOB.replace("draws = 50", "draws = 30") + ANALYSES)
    return job


def fingerprint(task):
    arrays = [a.tobytes() for a in task.arguments if isinstance(a, np.ndarray)]
    return task.function.__name__, task.market, task.slot, *arrays


class Tasks:
    """Counts the tasks that workers finish, and interrupts instead of running the `stop`-th."""

    def __init__(self, monkeypatch):
        self.count, self.stop, run = 0, None, Worker.run
        self.runs = Counter()

        def counted(worker, markets, tasks):
            if tasks and self.count == self.stop:
                raise KeyboardInterrupt
            self.count += len(tasks)
            self.runs.update(map(fingerprint, tasks))
            return run(worker, markets, tasks)

        monkeypatch.setattr(Worker, "run", counted)
        monkeypatch.setattr("medmatch_dist.match.session.MatchSession.compile", lambda _: None)

    def interrupt(self, at, job, out, **options):
        self.stop = at
        with pytest.raises(KeyboardInterrupt):
            mm.run(job, out, serial=True, **options)
        self.stop = None


@pytest.fixture
def tasks(monkeypatch):
    return Tasks(monkeypatch)


def test_a_run_interrupted_in_every_stage_repeats_nothing(long_job, tmp_path, tasks):
    job, starts = mm.load_job(long_job), {}
    mm.run(
        job,
        tmp_path / "whole",
        serial=True,
        progress=lambda p: starts.setdefault(p.stage, tasks.count),
    )
    total, whole, tasks.count, tasks.runs = tasks.count, tasks.runs, 0, Counter()
    edges = sorted({*starts.values(), total})
    assert len(edges) > 10
    for first, last in itertools.pairwise(edges):
        tasks.interrupt((first + last) // 2, job, tmp_path / "out")
    mm.run(job, tmp_path / "out", serial=True)
    # What a search asks twice is computed once if a checkpoint falls between.
    assert tasks.runs <= whole and tasks.runs.keys() == whole.keys()
    assert numbers(tmp_path / "out") == numbers(tmp_path / "whole")
    assert not list((tmp_path / "out/checkpoints").iterdir())


def test_the_study_resumes_too(tmp_path, tasks):
    job = tmp_path / "job.toml"
    job.write_text('model = "match"\n[study]\nreplications = 6\nprograms = 20\ndraws = 2')
    tasks.interrupt(4, job, tmp_path / "out")
    resumed = mm.run(job, tmp_path / "out", serial=True).tables["misspecification"]
    assert tasks.count == 6
    study = mm.match.Study(replications=6, programs=20, draws=2)
    assert resumed.equals(study.run(serial=True).tables["misspecification"])


@pytest.mark.slow
def test_a_torn_checkpoint_costs_its_own_work_and_nothing_else(job, tmp_path, tasks):
    mm.run(job, tmp_path / "whole", serial=True)
    total, tasks.count, out = tasks.count, 0, tmp_path / "out"
    # A resumed run does not repeat a task that its checkpoints hold, so it may never reach `total`.
    late = len(tasks.runs) - 5
    tasks.interrupt(total // 2, job, out)
    before = set(out.glob("checkpoints/*.npz"))
    tasks.interrupt(late, job, out)
    for path in set(out.glob("checkpoints/0*.npz")) - before:
        path.write_bytes(path.read_bytes()[:-40])
    events, tasks.count = [], 0
    mm.run(job, out, serial=True, progress=lambda p: events.append(p.event or ""))
    assert any("damaged" in event for event in events)
    assert total - late < tasks.count < 0.6 * total
    assert numbers(out) == numbers(tmp_path / "whole")


def test_an_earlier_releases_unfinished_single_step_starts_again(job, tmp_path, tasks):
    out, events = tmp_path / "out", []
    tasks.interrupt(50, job, out, overrides={"estimate.two_step": False})
    with pytest.raises(mm.InputError, match=r"changed: estimate\.two_step"):
        mm.run(job, out, serial=True)
    manifest = json.loads((out / "checkpoints/job.json").read_text())
    manifest["code"]["medmatch_dist"] = "0.6.0"
    (out / "checkpoints/job.json").write_text(json.dumps(manifest))
    tasks.interrupt(50, job, out, progress=lambda p: events.append(p.event or ""))
    assert any("of another version" in event for event in events)


def test_other_checkpoints_are_refused_and_those_of_other_code_are_not_used(job, tmp_path, tasks):
    out = tmp_path / "out"
    tasks.interrupt(50, job, out)
    with pytest.raises(mm.InputError, match=r"checkpoints of a different job \(changed: seed\)"):
        mm.run(job, out, serial=True, overrides={"seed": 3})
    moved = shutil.copytree(job.parent, tmp_path / "changed")
    with (moved / "programs.csv").open("a") as file:
        file.write("m1,new,0,5,100,0,A\n")
    with pytest.raises(mm.InputError, match="changed: the programs table"):
        mm.run(moved / "job.toml", out, serial=True)

    manifest = json.loads((out / "checkpoints/job.json").read_text())
    manifest["code"]["numpy"] = "1.0"
    (out / "checkpoints/job.json").write_text(json.dumps(manifest))
    events = []
    tasks.interrupt(50, job, out, progress=lambda p: events.append(p.event))
    assert [e for e in events if e] == [
        "the checkpoints are of another version, so the unfinished stage starts again"
    ]


@pytest.mark.slow
def test_an_overwrite_resumes_and_keeps_the_old_result_until_it_has_a_new_one(job, tmp_path, tasks):
    out, quick = tmp_path / "out", {"estimate.standard_errors": False}
    mm.run(job, out, serial=True, overrides={"estimate.budget": 0} | quick)
    old, tasks.count = numbers(out), 0
    job.write_text(economy.JOB + '[[analysis]]\nkind = "tuition"\ndraws = 8')
    mm.run(job, tmp_path / "whole", serial=True, overrides=quick)
    total, tasks.count = tasks.count, 0
    tasks.interrupt(total // 2, job, out, overrides=quick, overwrite=True)
    assert numbers(out) == old
    tasks.interrupt(total - 1, job, out, overrides=quick, overwrite=True)
    mm.run(job, out, serial=True, overrides=quick, overwrite=True)
    assert tasks.count == total and numbers(out) == numbers(tmp_path / "whole")
