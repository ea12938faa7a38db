"""Runs on Ray. Each has a process of its own and, where the system allows, no route out."""

import html
import ipaddress
import json
import os
import re
import select
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.runtime.run_lock import read_status
from medmatch_dist.settings import kind_of
from medmatch_dist.storage import locate
from tests.system.nodes import until

MEDMATCH = [sys.executable, "-m", "medmatch_dist"]


class Sandbox:
    """Starts commands, and finds their descendants by a mark in the environment."""

    def __init__(self, prefix, home):
        self.prefix, self.home, self.mark = prefix or [], home, uuid.uuid4().hex
        self.temporary = Path(tempfile.mkdtemp(dir="/tmp"))  # short enough for Ray's sockets
        inherited = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")}
        self.environment = inherited | {"MEDMATCH_TEST": self.mark, "HOME": str(home)}
        self.environment["TMPDIR"] = str(self.temporary)

    def start(self, *command, **variables):
        return subprocess.Popen(
            [*self.prefix, *map(str, command)],
            env=self.environment | variables,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            # A shell's background job ignores Ctrl-C, and so would its children.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )

    def run(self, *command, **variables):
        out, err = (process := self.start(*command, **variables)).communicate(timeout=600)
        assert process.returncode == 0, err
        return out

    def survivors(self):
        return [
            process
            for process in psutil.process_iter(["environ"])
            if (process.info["environ"] or {}).get("MEDMATCH_TEST") == self.mark
        ]


@pytest.fixture
def sandbox(no_network, tmp_path):
    (tmp_path / "home").mkdir()
    box = Sandbox(no_network, tmp_path / "home")
    yield box
    for process in box.survivors():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    shutil.rmtree(box.temporary, ignore_errors=True)


def numbers(folder):
    document = json.loads((folder / "result.json").read_text())
    return document["tables"], document["objective"], document["work"]["simulated_matches"]


def test_serial_one_worker_and_two_give_identical_results(job, tmp_path, sandbox):
    mm.run(job, tmp_path / "serial", serial=True)
    for workers in (1, 2):
        out = tmp_path / str(workers)
        sandbox.run(*MEDMATCH, "run", job, "--out", out, "--workers", workers)
        assert sandbox.survivors() == []
        assert mm.load(out).work["workers"] == workers
        assert numbers(out) == numbers(tmp_path / "serial")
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
    from medmatch_dist.runtime import ray_workers as ray_workers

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


def test_a_running_ray_is_joined_and_left_running(job, tmp_path, sandbox):
    mm.run(job, tmp_path / "serial", serial=True)
    sandbox.run(sys.executable, "-c", JOINING, job, tmp_path)
    assert (
        numbers(tmp_path / "address") == numbers(tmp_path / "own") == numbers(tmp_path / "serial")
    )


def test_the_real_example_runs_to_a_report(school_job, tmp_path, sandbox):
    sandbox.run(*MEDMATCH, "run", school_job, "--out", tmp_path / "out")
    result = mm.load(tmp_path / "out")
    assert result.tables["markets"].loc[0, ["residents", "programs"]].tolist() == [7185, 160]
    assert (result.parameters.std_error > 0).all()
    # In the raw data, richer students attend schools with a larger academic track.
    z = result.parameters.estimate / result.parameters.std_error
    assert z["human_capital:SES"] > 3 and z["utility:PRACAD"] > 3
    assert "does not fit" in (tmp_path / "out/report.html").read_text()


def test_every_analysis_gives_on_ray_what_it_gives_in_one_process(tmp_path, sandbox):
    assert main(["example", "match", str(tmp_path / "data"), "--endogenous"]) == 0
    job = Path(shutil.copy(Path(__file__).parents[2] / "jobs/study/job.toml", tmp_path))
    quick = {"draws": 10, "generations": 0, "replicates": 100, "bootstrap": "paper"}
    quick = {f"estimate.{key}": value for key, value in quick.items()}
    quick |= {"moments.weight_replicates": 400, "analysis.5.factors": [0.5]}
    quick |= {f"analysis.{number}.draws": 3 for number in range(4, 12)}
    quick |= {"analysis.13.draws": 2, "analysis.13.replicates": 4}
    serial = mm.run(job, tmp_path / "serial", serial=True, overrides=quick)
    settings = [f"--set={key}={value}" for key, value in quick.items()]
    sandbox.run(*MEDMATCH, "run", job, "--out", tmp_path / "ray", "--workers", 2, *settings)
    assert numbers(tmp_path / "ray") == numbers(tmp_path / "serial")
    records = serial.analyses.values()
    assert {record["settings"]["kind"] for record in records} == {kind_of(a) for a in ANALYSES}
    page = html.unescape((tmp_path / "ray/report.html").read_text())
    assert all(about["text"] in page for r in records for about in r["tables"].values())
    assert all(figure["caption"] in page for r in records for figure in r["figures"])
