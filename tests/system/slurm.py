"""A real Slurm whose nodes are network namespaces, and what a user does with cluster/slurm.sh.

It is run like `tests.system.nodes`, as ``python -m tests.system.slurm FOLDER``.
"""

import json
import os
import secrets
import subprocess
import sys
import time
from pathlib import Path

from tests.system.nodes import BLAS, ROOT, Node, sh, until

CONTROLLER = "10.99.0.254"
KILL_WAIT = 120  # the seconds from SIGTERM to SIGKILL
CONFIGURATION = f"""
ClusterName=test
SlurmctldHost=controller({CONTROLLER})
SlurmUser=root
AuthInfo=socket=/run/munge.socket,cred_expire=10
StateSaveLocation=/run/slurmctld
SlurmctldPidFile=/run/slurmctld.pid
SlurmdSpoolDir=/run/slurmd-%n
SlurmdPidFile=/run/slurmd-%n.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_Core
SchedulerParameters=batch_sched_delay=0,sched_interval=1
KillWait={KILL_WAIT}
NodeName=node[1-4] CPUs={os.cpu_count()} RealMemory=16000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Slurm:
    """A controller on the bridge, and four nodes of which the last two are broken.

    As on Debian, each machine resolves its own name to 127.0.1.1. The third node cannot see the
    Python environment, and on the fourth Ray hangs as it starts.
    """

    def __init__(self, folder):
        self.folder = folder
        programs = Path(sys.executable).parent
        self.environment = {
            **BLAS,
            "PATH": f"{programs}:/usr/sbin:/usr/bin:/sbin:/bin",
            "HOME": str(folder),
            "TMPDIR": "/run/tmp",
            "SLURM_CONF": "/run/slurm.conf",
            "MEDMATCH_JOIN_SECONDS": "1",
        } | {name: value for name, value in os.environ.items() if name.startswith("PYTHON")}
        sh(f"""
            mount -t tmpfs -o mode=755 run /run
            mkdir /run/tmp /run/empty
            mount --bind /dev/null /etc/resolv.conf
            printf '#!/bin/sh\\nexec sleep 900\\n' >/run/hang && chmod +x /run/hang
            ip link set lo up
            ip link add name bridge0 up type bridge
            ip address add {CONTROLLER}/24 dev bridge0
        """)
        Path("/run/slurm.conf").write_text(CONFIGURATION)
        # The nodes see no cgroups and use none, but slurmd fails if it has to detect their version.
        Path("/run/cgroup.conf").write_text("CgroupPlugin=cgroup/v1\n")
        Path("/run/munge.key").write_bytes(secrets.token_bytes(64))
        Path("/run/munge.key").chmod(0o600)
        files = [f"--{name}-file=/run/munge.{name}" for name in ("key", "pid", "seed")]
        self._start_daemon("munged", "--foreground", "--socket=/run/munge.socket", *files)
        until(Path("/run/munge.socket").exists, "munge", 30)
        self._start_daemon(*self._named("controller"), "slurmctld", "-D")
        faults = {
            3: f"mount --bind /run/empty {programs}",
            4: f"mount --bind /run/hang {programs}/ray",
        }
        for number in range(1, 5):
            node = Node(number, self.environment, folder)
            Path(f"/run/slurmd-{node.name}").mkdir()
            named = self._named(node.name, faults.get(number, "true"))
            node.start(f"{node.name}.log", *named, "slurmd", "-D")
        until(lambda: self.run("sinfo", "-h", "-o", "%D %T") == "4 idle", "the nodes", 60)

    def _named(self, name, fault="true"):
        """A command prefix that gives a machine its name and its own /etc/hosts."""
        hosts = {"localhost": "127.0.0.1", "controller": CONTROLLER}
        hosts |= {f"node{number}": f"10.99.0.{number}" for number in range(1, 5)}
        hosts[name] = "127.0.1.1"
        file = Path(f"/run/{name}.hosts")
        file.write_text("".join(f"{address} {host}\n" for host, address in hosts.items()))
        script = f'hostname {name}; mount --bind {file} /etc/hosts; {fault}; exec "$@"'
        return ["unshare", "--uts", "--mount", "sh", "-ec", script, "sh"]

    def _start_daemon(self, *command):
        with (self.folder / "daemons.log").open("a") as log:
            subprocess.Popen(command, env=self.environment, stdout=log, stderr=log)

    def run(self, *command):
        return subprocess.check_output(
            command, env=self.environment, cwd=self.folder, text=True
        ).strip()

    def submit(self, *arguments):
        return Job(self, self.run("sbatch", "--parsable", "--cpus-per-task=1", *arguments))


class Job:
    """A submitted job, whose run folder is ``out``."""

    def __init__(self, slurm, number):
        self.slurm, self.number, self.out = slurm, number, slurm.folder / "out"

    def log(self):
        file = self.slurm.folder / f"slurm-{self.number}.out"
        return file.read_text() if file.exists() else ""

    def field(self, name):
        return self.slurm.run("squeue", "-h", "--states=all", "-j", self.number, "-O", name)

    def is_active(self):
        time.sleep(0.5)  # each question costs a process
        return self.field("state") in ("RUNNING", "COMPLETING")

    def checkpoints(self):
        return {file: file.stat().st_mtime for file in self.out.glob("checkpoints/*.npz")}

    def stop(self, *command):
        """Give the command between two of the run's regular saves, and report what follows."""
        earlier = self.checkpoints()
        until(self.is_active, "the job's start", 60)
        until(lambda: self.checkpoints() != earlier or not self.is_active(), "a checkpoint")
        time.sleep(0.5)
        earlier, began = self.checkpoints(), time.monotonic()
        assert self.field("state") == "RUNNING", self.log()
        self.slurm.run(*command, self.number)
        until(lambda: not self.is_active(), "the job's end")
        return self.summary() | {
            "seconds": time.monotonic() - began,
            "saved": self.checkpoints() != earlier,
        }

    def finish(self):
        until(self.is_active, "the job's start", 60)
        until(lambda: not self.is_active(), "the job's end")
        return self.summary()

    def summary(self):
        return {
            "log": self.log(),
            "job": self.field("state"),
            "run": json.loads((self.out / "status.json").read_text())["state"],
            "files left": [file.name for file in Path("/run/tmp").iterdir()],
        }


def cancel_requeue_and_finish(folder):
    slurm = Slurm(folder)
    script = [ROOT / "cluster/slurm.sh", "job/job.toml", "--out", "out"]
    seen = {"cancelled": slurm.submit("--nodes=4", *script).stop("scancel")}
    job = slurm.submit("--nodelist=node[1-2]", *script)
    seen["requeued"] = job.stop("scontrol", "requeue")
    seen["finished"] = job.finish()
    return seen


if __name__ == "__main__":
    print(json.dumps(cancel_requeue_and_finish(Path(sys.argv[1]))))
