"""Checkpoints, the lock on a folder, and its status."""

import itertools
import json
import shutil
import subprocess
import sys
import threading
import time
from collections import Counter

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.errors import RunError
from medmatch_dist.runtime import checkpoints, run_lock
from medmatch_dist.runtime.pool import SerialPool, Task, Worker
from medmatch_dist.runtime.progress import Progress
from medmatch_dist.storage import locate
from tests.match import economy
from tests.runtime.test_ray import numbers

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


def test_a_torn_checkpoint_costs_its_own_work_and_nothing_else(job, tmp_path, tasks):
    mm.run(job, tmp_path / "whole", serial=True)
    total, tasks.count, out = tasks.count, 0, tmp_path / "out"
    tasks.interrupt(total // 2, job, out)
    before = set(out.glob("checkpoints/*.npz"))
    tasks.interrupt(total - 5, job, out)
    for path in set(out.glob("checkpoints/0*.npz")) - before:
        path.write_bytes(path.read_bytes()[:-40])
    events, tasks.count = [], 0
    mm.run(job, out, serial=True, progress=lambda p: events.append(p.event or ""))
    assert any("damaged" in event for event in events) and 5 < tasks.count < 0.6 * total
    assert numbers(out) == numbers(tmp_path / "whole")


def test_no_flipped_byte_passes_for_an_answer(tmp_path):
    book = checkpoints.CheckpointStore(locate(tmp_path))
    book.record("key", np.arange(5.0))
    book.save()
    whole = (tmp_path / "000001.npz").read_bytes()
    for at in range(len(whole)):
        (tmp_path / "000001.npz").write_bytes(whole[:at] + bytes([whole[at] ^ 1]) + whole[at + 1 :])
        answer = checkpoints.CheckpointStore(locate(tmp_path)).answer("key")
        assert answer is None or answer.tolist() == [0, 1, 2, 3, 4]


def one(market, cache):
    return np.ones(1)


def test_a_sum_is_saved_as_it_goes_and_never_half_added(tmp_path):
    clock, work = itertools.count(), [Task(one, "m", 0, ())] * 100

    def add(total, number, value):
        total += value
        if number == stop:
            raise KeyboardInterrupt

    book, stop = checkpoints.CheckpointStore(locate(tmp_path), lambda: next(clock)), 70
    with pytest.raises(KeyboardInterrupt):
        SerialPool({"m": None}, store=book).accumulate(("sum",), work, np.zeros(1), add, print)
    book.save()
    done, stop = [], None
    pool = SerialPool({"m": None}, store=checkpoints.CheckpointStore(locate(tmp_path)))
    assert pool.accumulate(("sum",), work, np.zeros(1), add, done.append).tolist() == [100]
    assert 60 <= done[0] <= 70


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


def test_a_folder_in_use_is_refused_and_shows_its_status(job, tmp_path, capsys):
    out = tmp_path / "out"
    with run_lock.RunLock(locate(out), None) as held:
        held.begin()
        assert main(["run", str(job), "--out", str(out), "--serial"]) == 2
        assert "is in use by another run (process" in capsys.readouterr().err
        for done in 100, 5000:
            held.report(Progress("subplex", done, 10**6, 12.5, workers=3))
            time.sleep(1.1)
        while run_lock.read_status(locate(out))["done"] < 5000:
            time.sleep(0.1)
        assert main(["status", str(out)]) == 0
        shown = {line[:14].strip(): line[16:] for line in capsys.readouterr().out.splitlines()}
        assert [shown[key] for key in ("state", "stage", "best objective", "workers")] == [
            *("running", "subplex", "12.50", "3")
        ]
        status = run_lock.read_status(locate(out))
        assert status["seconds_left"] * status["throughput"] == pytest.approx(10**6)
        assert shown["throughput"].endswith("matches a second") and "about" in shown["time left"]
    (out / "status.json").write_text(json.dumps(status | {"updated": time.time() - 90}))
    assert main(["status", str(out)]) == 0 and main(["status", str(tmp_path)]) == 2
    assert "probably dead" in capsys.readouterr().out


def test_between_machines_a_changing_status_is_the_sign_of_life(tmp_path, monkeypatch):
    monkeypatch.setattr(run_lock, "LEASE", 2.0)
    folder, stop = locate(tmp_path), threading.Event()

    def beat():
        status = {"state": "running", "stage": "", "host": "elsewhere", "pid": 1, "run": "other"}
        (folder / "status.json").write(json.dumps(status | {"updated": time.time()}))

    def keep_beating():
        while not stop.wait(0.05):
            beat()

    beat()
    (thread := threading.Thread(target=keep_beating)).start()
    try:
        with (
            pytest.raises(mm.InputError, match="process 1 on elsewhere"),
            run_lock.RunLock(folder, None),
        ):
            pytest.fail("entered")
    finally:
        stop.set()
        thread.join()

    # Once it has died its folder can be taken, and a run that is taken over stops.
    with pytest.raises(RunError, match="taken over"), run_lock.RunLock(folder, None) as held:
        held.begin()
        assert run_lock.read_status(folder)["host"] != "elsewhere"
        for _ in range(600):
            beat()
            held.report(Progress("search"))
            time.sleep(0.05)
    assert run_lock.read_status(folder)["host"] == "elsewhere"


FULL_DISK = """
mount -t tmpfs -o size=40k small "$1"
"$0" -m medmatch_dist run "$2" --out "$1/out" --serial
echo "exit $?"
mount -o remount,size=20m "$1"
"$0" -m medmatch_dist run "$2" --out "$1/out" --serial && cp -r "$1/out" "$3"
"""


def test_a_full_disk_is_named_and_the_run_resumes(job, tmp_path):
    (tmp_path / "disk").mkdir()
    probe = ["unshare", "--mount", "mount", "-t", "tmpfs", "probe", tmp_path / "disk"]
    if not shutil.which("unshare") or subprocess.run(probe, capture_output=True).returncode:
        pytest.skip("needs the right to mount")
    arguments = [sys.executable, tmp_path / "disk", job, tmp_path / "out"]
    command = ["unshare", "--mount", "sh", "-c", FULL_DISK, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "exit 1" in done.stdout and "the disk is full. Free some space" in done.stderr
    assert "Traceback" not in done.stderr
    mm.run(job, tmp_path / "whole", serial=True)
    assert numbers(tmp_path / "out") == numbers(tmp_path / "whole")


def test_addresses(tmp_path):
    assert locate(f"file://{tmp_path}") / "a.csv" == locate(tmp_path / "a.csv")
    with pytest.raises(mm.InputError, match="holds a password") as refusal:
        locate("s3://name:secret@bucket/key")
    assert "secret" not in str(refusal.value)
    with pytest.raises(mm.InputError, match="Cannot open nowhere://"):
        locate("nowhere://bucket/key")
