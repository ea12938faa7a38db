"""Ray as a command starts and stops it: its processes, its connections and its failures."""

import ipaddress
import re
import select
import shutil
import signal
import sys

import pytest

import medmatch_dist as mm
from medmatch_dist.runtime.run_lock import read_status
from medmatch_dist.storage import locate
from tests.run_folders import numbers
from tests.system.nodes import until
from tests.system.sandbox import MEDMATCH


def test_the_real_example_runs_to_a_report_and_leaves_nothing(school_job, tmp_path, sandbox):
    sandbox.run(*MEDMATCH, "run", school_job, "--out", tmp_path / "out", "--workers", 2)
    assert sandbox.survivors() == [] and not (sandbox.home / ".ray").exists()
    result = mm.load(tmp_path / "out")
    assert result.work["workers"] == 2
    assert result.tables["markets"].loc[0, ["residents", "programs"]].tolist() == [7185, 160]
    assert (result.parameters.std_error > 0).all()
    # In the raw data, richer students attend schools with a larger academic track.
    z = result.parameters.estimate / result.parameters.std_error
    assert z["human_capital:SES"] > 3 and z["utility:PRACAD"] > 3
    assert "does not fit" in (tmp_path / "out/report.html").read_text()


SCRIPT = """
import os, signal, sys
if sys.argv[2] == "ray first":
    import ray
import medmatch_dist as mm
from medmatch_dist.runtime import small_jobs
short = {"estimate.standard_errors": False, "estimate.draws": 4}
problem = mm.load_job(sys.argv[1], short).problem
watched = ("HOME", "RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
state = lambda: ([os.environ.get(name) for name in watched], signal.getsignal(signal.SIGTERM))
before = state()
if sys.argv[2] == "ray first":
    assert problem.fit(workers=2).objective == problem.fit(address="local").objective
else:
    small_jobs._WORTH_RAY = 0.05  # so that the job starts in this process, and then moves to Ray
    assert problem.fit().objective == problem.fit(serial=True).objective
assert state() == before
"""


@pytest.mark.parametrize("order", ["ray first", "medmatch first"])
def test_local_mode_uses_loopback_alone_and_restores_the_process(job, tmp_path, sandbox, order):
    if not (sandbox.prefix and shutil.which("strace")):
        pytest.skip("needs strace and a network namespace")
    trace = tmp_path / "trace"
    calls = "trace=bind,connect,sendto,sendmsg,sendmmsg"
    tracer = ["strace", "-f", "--seccomp-bpf", "-qq", "-s", "0", "-e", calls, "-o", trace]
    # The variable names a cluster that local mode must not join.
    sandbox.run(*tracer, sys.executable, "-c", SCRIPT, job, order, RAY_ADDRESS="127.0.0.1:1")
    pattern = r'(\w+)\(\d+, .*port=htons\((\d+)\).*?(?:inet_addr\(|AF_INET6, )"([^"]+)"'
    seen = re.findall(pattern, trace.read_text())
    assert {"bind", "connect"} <= {call for call, _, _ in seen}
    for call, port, text in seen:
        address = ipaddress.ip_address(text.removeprefix("::ffff:"))
        assert address.is_loopback and port not in ("1", "53"), (call, text, port)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_run_leaves_no_process(job, tmp_path, sandbox, how):
    endless = ["--set", "estimate.generations=100000", "--workers", 2]
    process = sandbox.start(*MEDMATCH, "run", job, "--out", tmp_path / "out", *endless)
    until(lambda: (read_status(locate(tmp_path / "out")) or {}).get("done"), "some work")
    assert len(sandbox.survivors()) > 3
    process.send_signal(how)
    assert process.wait(timeout=60) == 1
    assert sandbox.survivors() == [] and not list(sandbox.temporary.glob("mm-*"))
    process.communicate()
    assert read_status(locate(tmp_path / "out"))["state"] == "interrupted"
    assert list(tmp_path.glob("out/checkpoints/*.npz"))


def test_a_killed_worker_relay_and_driver_change_nothing(job, tmp_path, sandbox, blank_figures):
    out, longer = tmp_path / "out", {"estimate.generations": 250}
    command = [*MEDMATCH, "run", job, "--out", out, "--set", "estimate.generations=250"]
    process = sandbox.start(*command, "--workers", 2, PYTHONUNBUFFERED="1")
    assert any("genetic algorithm" in line for line in process.stderr)
    until(lambda: list(out.glob("checkpoints/0*.npz")), "a checkpoint")
    (relay,) = (p for p in sandbox.survivors() if p.name().startswith("ray::MarketAct"))
    next(worker for starter in relay.children() for worker in starter.children()).kill()
    assert any("a worker failed" in line for line in process.stderr)
    relay.kill()
    assert any("a worker failed" in line for line in process.stderr)
    saved = len(list(out.glob("checkpoints/0*.npz")))
    until(lambda: len(list(out.glob("checkpoints/0*.npz"))) > saved, "work by a new relay")
    assert select.select([process.stdout], [], [], 0)[0] == []  # not even Ray's notice of the death
    process.kill()
    process.wait()
    assert not (out / "result.json").exists()

    events = []
    mm.run(job, out, serial=True, overrides=longer, progress=lambda p: events.append(p.event))
    assert any("resuming from checkpoints" in event for event in filter(None, events))
    mm.run(job, tmp_path / "serial", serial=True, overrides=longer)
    assert numbers(out) == numbers(tmp_path / "serial")
    until(lambda: not sandbox.survivors(), "the end of the killed driver's processes", 90)
    assert len(list(sandbox.temporary.glob("mm-*"))) == 1
