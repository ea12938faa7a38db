"""Runs commands in processes of their own and, where the system allows, with no route out."""

import os
import signal
import subprocess
import sys
import tempfile
import uuid
from pathlib import Path

import psutil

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
