"""Ray clusters for the tests, each scenario in namespaces of its own with no route out.

Run as ``python -m tests.system.nodes SCENARIO FOLDER`` inside new network, mount and process
namespaces, so that all that it starts ends with it. It prints what it saw as JSON, for the tests
to judge.
"""

import json
import os
import re
import secrets
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import venv
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parents[2]
NAMESPACES = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
HEAD = "10.99.0.1"
SMALL = "--object-store-memory=100000000"
# A machine may choose BLAS's routines this way. Nodes must choose the same, to round alike.
BLAS = {name: value for name, value in os.environ.items() if name.startswith("OPENBLAS_")}


def in_namespaces(module, *arguments):
    """Run a module's scenario in new namespaces, and return what it saw."""
    probe = "ip link add name a type veth peer name b0 && mount -t tmpfs a /run"
    if subprocess.run([*NAMESPACES, "sh", "-c", probe], capture_output=True).returncode:
        pytest.skip("needs the right to make namespaces, and iproute2")
    command = [*NAMESPACES, sys.executable, "-m", module, *arguments]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=800)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def sh(script):
    subprocess.run(["sh", "-ec", script], check=True)


def until(condition, what, seconds=300):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(what)
        time.sleep(0.1)
    return found


def image_environment(home, tmp):
    """The Dockerfile's, with the home that it makes, and a token."""
    block = re.search(r"^ENV (.*?[^\\])\n", (ROOT / "docker/Dockerfile").read_text(), re.S | re.M)
    variables = dict(word.split("=") for word in shlex.split(block[1].replace("\\\n", " ")))
    variables = {name: value.replace("/tmp", str(tmp)) for name, value in variables.items()}
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}\n")
    path = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    token = secrets.token_hex(32)
    return variables | {
        **BLAS,
        "HOME": str(home),
        "PATH": path,
        "TMPDIR": str(tmp),
        "RAY_AUTH_TOKEN": token,
    }


def documented(marker):
    """The command of docs/how-to/cluster.md that holds `marker`."""
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/how-to/cluster.md").read_text(), re.S)
    lines = "\n".join(blocks).replace("\\\n", " ").splitlines()
    return shlex.split(next(line for line in lines if marker in line))


class Node:
    """A network namespace on the bridge, with a /run/ray that no other node sees."""

    def __init__(self, number, environment, folder):
        self.name, self.address = f"node{number}", f"10.99.0.{number}"
        self.environment, self.folder = environment, folder
        sh(f"""
            ip netns add {self.name}
            ip link add name port{number} type veth peer name eth0 netns {self.name}
            ip link set port{number} master bridge0 up
            ip -n {self.name} address add {self.address}/24 dev eth0
            ip -n {self.name} link set eth0 up
            ip -n {self.name} link set lo up
        """)

    def start(self, log, *command, **variables):
        return subprocess.Popen(
            ["ip", "netns", "exec", self.name, *map(str, command)],
            env=self.environment | variables,
            cwd=self.folder,
            stdout=(self.folder / log).open("w"),
            stderr=subprocess.STDOUT,
        )

    def run(self, *command, **variables):
        code = self.start("last.log", *command, **variables).wait()
        return code, (self.folder / "last.log").read_text()

    def start_ray(self, *options):
        private = ["sh", "-c", 'mount -t tmpfs ray /run/ray && exec "$@"', "sh"]
        command = ["ray", "start", "--block", SMALL, f"--node-ip-address={self.address}", *options]
        self.start(f"{self.name}.log", *private, *command)
        log = self.folder / f"{self.name}.log"
        until(lambda: "Ray runtime started" in log.read_text(), f"Ray on {self.name}")

    def signal(self, how, title=""):
        """The processes in this namespace whose title starts so."""
        listed = subprocess.check_output(["ip", "netns", "pids", self.name], text=True).split()
        reached = 0
        for pid in map(int, listed):
            with suppress(psutil.Error, IndexError):
                if psutil.Process(pid).cmdline()[0].startswith(title):
                    os.kill(pid, how)
                    reached += 1
        return reached


def bare_python(folder):
    """An environment with every dependency, but without medmatch."""
    venv.create(folder, with_pip=False)
    packages = next(folder.glob("lib/python*/site-packages"))
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    ray = folder / "bin/ray"
    ray.write_text(f"#!{folder}/bin/python\nfrom ray.scripts.scripts import main\nmain()\n")
    ray.chmod(0o755)
    return folder / "bin"


def three_nodes(folder):
    """The package is shipped, the files are in S3 on the head's loopback, and the nodes change."""
    sh("mount -t tmpfs run /run; mkdir /run/ray; ip link add name bridge0 up type bridge")
    environment = image_environment(folder / "home", "/run")
    environment |= {
        "PATH": f"{bare_python(folder / 'bare')}:{os.environ['PATH']}",
        "AWS_ENDPOINT_URL": "http://127.0.0.1:9000",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    head, first, second = (Node(number, environment, folder) for number in (1, 2, 3))
    seen = {"routes": [node.run("ip", "route")[1] for node in (head, first, second)]}
    seen["import"] = first.run("python", "-c", "import medmatch_dist")[1]
    head.start("s3.log", sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", "9000")
    head.start_ray("--head", "--num-cpus=0", "--temp-dir=/run/ray")
    first.start_ray(f"--address={HEAD}:6379", "--num-cpus=1")
    until(lambda: "Running on" in (folder / "s3.log").read_text(), "the S3 server")
    copy = "import sys; from pyarrow import fs; fs.copy_files(*sys.argv[1:])"
    bucket = "import boto3; boto3.client('s3').create_bucket(Bucket='bucket')"
    for script in [bucket], [copy, folder / "job", "s3://bucket/study"]:
        code, output = head.run(sys.executable, "-c", *script)
        assert code == 0, output

    # As from a checkout, whose package the documented command ships.
    shutil.copytree(
        ROOT / "medmatch_dist",
        folder / "checkout/medmatch_dist",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    submit = ["env", "--chdir", folder / "checkout", *documented("py_modules")]
    seen["no token"] = head.run("env", "-u", "RAY_AUTH_TOKEN", "RAY_AUTH_MODE=disabled", *submit)
    job, log = head.start("job.log", *submit, PYTHONUNBUFFERED="1"), folder / "job.log"

    def reached(text):
        until(lambda: text in log.read_text() or job.poll() is not None, text)
        assert text in log.read_text(), log.read_text()

    # The first node's worker hangs, so the search can only go on once the second has joined.
    # It must hang in a call: an actor that is still starting does not count as a worker.
    reached("genetic algorithm")
    until(lambda: first.signal(signal.SIGSTOP, "ray::MarketActor.run"), "an actor at work")
    second.start_ray(f"--address={HEAD}:6379", "--num-cpus=1")
    reached("Gauss-Newton")
    first.signal(signal.SIGCONT, "ray::MarketActor")
    seen["killed"], seen["log at the kill"] = second.signal(signal.SIGKILL), log.read_text()
    seen["exit"], seen["log"] = job.wait(), log.read_text()
    seen["status"] = head.run(
        sys.executable, "-m", "medmatch_dist", "status", "s3://bucket/runs/study"
    )
    head.run(sys.executable, "-c", copy, "s3://bucket/runs/study", folder / "out")
    return seen


def read_only(folder):
    """The RayJob's entrypoint, with the package installed, on a root that cannot be written."""
    # The checkout may be under /tmp, so the image's /tmp is played by /mnt/tmp.
    environment = image_environment(folder / "home", "/mnt/tmp")
    environment["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # Ray's address is then loopback
    entrypoint = shlex.split((folder / "entrypoint").read_text())
    sh(f"""
        ip link set lo up
        mount -t tmpfs volumes /mnt
        mkdir /mnt/tmp /mnt/data /mnt/runs {folder}/runs
        mount --bind {folder}/job /mnt/data
        mount --bind {folder}/runs /mnt/runs
        for place in {ROOT} {sys.prefix} {folder}/home; do mount --bind -o ro $place $place; done
        mount -o remount,bind,ro /
    """)

    def run(*command):
        done = subprocess.run(
            command, env=environment, cwd="/mnt/tmp", capture_output=True, text=True
        )
        return done.returncode, done.stdout + done.stderr

    seen = {"write": run("touch", f"{ROOT}/probe", "/probe")}
    head = ["ray", "start", "--head", "--num-cpus=1", "--temp-dir=/mnt/tmp/ray", SMALL]
    with Path("/mnt/tmp/head.log").open("w") as log:
        subprocess.run(head, env=environment, cwd="/mnt/tmp", stdout=log, stderr=log, check=True)
    submit = documented("-- medmatch run")
    submit = submit[: submit.index("--") + 1]
    seen["job"] = run(*submit, *entrypoint)
    seen["bad job"] = run(*submit, *entrypoint, "--set", "estimate.drows=1")
    return seen


if __name__ == "__main__":
    scenario = {"three_nodes": three_nodes, "read_only": read_only}[sys.argv[1]]
    print(json.dumps(scenario(Path(sys.argv[2]))))
