"""Ray as a command starts and stops it: its processes, its connections and its failures."""

import ipaddress
import re
import select
import shutil
import signal
import sys
import time

import pytest

import medmatch_dist as mm
from medmatch_dist.runtime.run_lock import read_status
from medmatch_dist.storage import locate
from tests.run_folders import numbers
from tests.system.nodes import until
from tests.system.sandbox import MEDMATCH


def test_a_command_starts_its_workers_and_leaves_nothing(job, finished_run, tmp_path, sandbox):
    for workers in (1, 2):
        out = tmp_path / str(workers)
        sandbox.run(*MEDMATCH, "run", job, "--out", out, "--workers", workers)
        assert sandbox.survivors() == []
        assert mm.load(out).work["workers"] == workers
        assert numbers(out) == numbers(finished_run)
    assert not (sandbox.home / ".ray").exists()


SCRIPT = """
import os, signal, sys
if sys.argv[2] == "ray first":
    import ray
import medmatch_dist as mm
problem = mm.load_job(sys.argv[1], {"estimate.standard_errors": False}).problem
watched = ("HOME", "RAY_AUTH_TOKEN", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER")
state = lambda: ([os.environ.get(name) for name in watched], signal.getsignal(signal.SIGTERM))
before = state()
assert problem.fit(workers=2).objective == problem.fit(address="local").objective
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


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_no_process(job, tmp_path, sandbox, how):
    endless = ["--set", "estimate.generations=100000"]
    process = sandbox.start(*MEDMATCH, "run", job, "--out", tmp_path / "out", *endless)
    assert any("genetic algorithm" in line for line in process.stderr)
    assert len(sandbox.survivors()) > 3
    until(lambda: (read_status(locate(tmp_path / "out")) or {}).get("done"), "some work")
    process.send_signal(how)
    assert process.wait(timeout=60) == (-how if how == signal.SIGKILL else 1)
    deadline = time.monotonic() + (90 if how == signal.SIGKILL else 0)
    while sandbox.survivors() and time.monotonic() < deadline:
        time.sleep(0.2)
    assert sandbox.survivors() == []
    assert len(list(sandbox.temporary.glob("mm-*"))) == (how == signal.SIGKILL)
    process.communicate()
    if how != signal.SIGKILL:
        assert read_status(locate(tmp_path / "out"))["state"] == "interrupted"
        assert list(tmp_path.glob("out/checkpoints/*.npz"))


def test_a_killed_actor_and_then_a_killed_driver_change_nothing(job, tmp_path, sandbox):
    out, longer = tmp_path / "out", {"estimate.generations": 250}
    command = [*MEDMATCH, "run", job, "--out", out, "--set", "estimate.generations=250"]
    process = sandbox.start(*command, "--workers", 2, PYTHONUNBUFFERED="1")
    until(lambda: (read_status(locate(out)) or {}).get("workers") == 2, "two workers")
    next(p for p in sandbox.survivors() if p.name().startswith("ray::MarketAct")).kill()
    assert any("a worker failed" in line for line in process.stderr)
    until(lambda: list(out.glob("checkpoints/0*.npz")), "a checkpoint")
    assert select.select([process.stdout], [], [], 0)[0] == []  # not even Ray's notice of the death
    process.kill()
    process.wait()
    assert not (out / "result.json").exists()
    resumed = sandbox.start(*command, "--serial")
    assert "resuming from checkpoints" in resumed.communicate()[1]
    mm.run(job, tmp_path / "serial", serial=True, overrides=longer)
    assert numbers(out) == numbers(tmp_path / "serial")


FAULTS = """
import os
import pytest
from medmatch_dist.errors import RunError
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import Task
from medmatch_dist.runtime.ray_session import ray_session

def attempt(function, wait=300):
    with Execution(WorkerOptions(wait=wait), None).workers({"m": None}) as pool:
        pool.collect(("test",), [Task(function, "m", 0, ())] * 3, print)

with ray_session(1, None):
    import ray
    from medmatch_dist.runtime import ray_workers

    asked = []
    ray_workers.request_resources = lambda num_cpus: asked.append(num_cpus)
    with pytest.raises(RunError, match="(?s)failed 4 times.*ZeroDivisionError"):
        attempt(lambda *_: 1 / 0)
    assert asked == [3, 0]
    with pytest.raises(RunError, match="(?s)failed 4 times.*actor died"):
        attempt(lambda *_: os._exit(1))
    ray_workers.code_identity = lambda: {"numpy": "0.1"}
    with pytest.raises(RunError, match="another version of numpy"):
        attempt(print)

    other = ray.remote(num_cpus=1)(type("OtherJob", (), {"ready": lambda self: 1})).remote()
    ray.get(other.ready.remote())
    with pytest.raises(RunError, match="has 1 cores, and 0 of them are free"):
        attempt(print, wait=3)
print("all refused")
"""


def test_repeated_errors_other_code_and_a_full_cluster_end_the_run(sandbox):
    assert "all refused" in sandbox.run(sys.executable, "-c", FAULTS)


JOINING = """
import subprocess, sys
import medmatch_dist as mm
from medmatch_dist.runtime.ray_session import ray_session
job, out = sys.argv[1:]
with ray_session(2, None):
    import ray
    address = ray.get_runtime_context().gcs_address
    command = ["run", job, "--out", out + "/address", "--address", address]
    subprocess.run([sys.executable, "-m", "medmatch_dist", *command], check=True)
    mm.run(job, out + "/own")
    assert ray.is_initialized()
"""


def test_a_running_ray_is_joined_and_left_running(job, finished_run, tmp_path, sandbox):
    sandbox.run(sys.executable, "-c", JOINING, job, tmp_path)
    assert numbers(tmp_path / "address") == numbers(tmp_path / "own") == numbers(finished_run)


def test_the_real_example_runs_to_a_report(school_job, tmp_path, sandbox):
    sandbox.run(*MEDMATCH, "run", school_job, "--out", tmp_path / "out")
    result = mm.load(tmp_path / "out")
    assert result.tables["markets"].loc[0, ["residents", "programs"]].tolist() == [7185, 160]
    assert (result.parameters.std_error > 0).all()
    # In the raw data, richer students attend schools with a larger academic track.
    z = result.parameters.estimate / result.parameters.std_error
    assert z["human_capital:SES"] > 3 and z["utility:PRACAD"] > 3
    assert "does not fit" in (tmp_path / "out/report.html").read_text()
