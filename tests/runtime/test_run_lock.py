"""The lock on a run folder, and the status that a run keeps there."""

import json
import time

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.errors import RunError
from medmatch_dist.runtime import run_lock
from medmatch_dist.runtime.progress import Progress
from medmatch_dist.storage import locate


class Clock:
    """Stands in for the `time` module. Sleeping moves it on at once, and calls `while_asleep`."""

    def __init__(self):
        self.now, self.while_asleep = time.time(), lambda: None

    def time(self):
        return self.now

    monotonic = time

    def sleep(self, seconds):
        self.now += seconds
        self.while_asleep()


@pytest.fixture
def clock(monkeypatch):
    """The lock reads this clock, and its thread writes the status a hundred times a second."""
    fake = Clock()
    monkeypatch.setattr(run_lock, "time", fake)
    monkeypatch.setattr("medmatch_dist.cli.status.time", fake)
    monkeypatch.setattr(run_lock, "_STATUS_INTERVAL", dict.fromkeys([True, False], 0.01))
    return fake


def test_a_folder_in_use_is_refused_and_shows_its_status(job, tmp_path, capsys, clock):
    out = tmp_path / "out"
    with run_lock.RunLock(locate(out), None) as held:
        held.begin()
        assert main(["run", str(job), "--out", str(out), "--serial"]) == 2
        assert "is in use by another run (process" in capsys.readouterr().err
        for done in 100, 5000:
            held.report(Progress("subplex", done, 10**6, 12.5, workers=3))
            clock.sleep(1.1)
        while run_lock.read_status(locate(out))["done"] < 5000:
            time.sleep(0.01)
        assert main(["status", str(out)]) == 0
        shown = {line[:14].strip(): line[16:] for line in capsys.readouterr().out.splitlines()}
        assert [shown[key] for key in ("state", "stage", "best objective", "workers")] == [
            *("running", "subplex", "12.50", "3")
        ]
        status = run_lock.read_status(locate(out))
        assert status["seconds_left"] * status["throughput"] == pytest.approx(10**6)
        assert shown["throughput"].endswith("matches a second") and "about" in shown["time left"]
    (out / "status.json").write_text(json.dumps(status | {"updated": clock.now - 90}))
    assert main(["status", str(out)]) == 0 and main(["status", str(tmp_path)]) == 2
    assert "probably dead" in capsys.readouterr().out


def test_between_machines_a_changing_status_is_the_sign_of_life(tmp_path, clock):
    folder = locate(tmp_path)

    def beat():
        status = {"state": "running", "stage": "", "host": "elsewhere", "pid": 1, "run": "other"}
        (tmp_path / "next").write_text(json.dumps(status | {"updated": clock.now}))
        (tmp_path / "next").replace(tmp_path / "status.json")

    beat()
    clock.while_asleep = beat
    with (
        pytest.raises(mm.InputError, match="process 1 on elsewhere"),
        run_lock.RunLock(folder, None),
    ):
        pytest.fail("entered")

    # Once it has died its folder can be taken, and a run that is taken over stops.
    clock.while_asleep, died = lambda: None, clock.now
    with pytest.raises(RunError, match="taken over"), run_lock.RunLock(folder, None) as held:
        assert clock.now - died >= run_lock.LEASE
        held.begin()
        assert run_lock.read_status(folder)["host"] != "elsewhere"
        for _ in range(600):
            beat()
            held.report(Progress("search"))
            time.sleep(0.05)
    assert run_lock.read_status(folder)["host"] == "elsewhere"
