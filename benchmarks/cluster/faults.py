"""Kill a worker, a relay or the driver with SIGKILL, at random moments in every stage of a run.

The job is the small example with an instrument, a second step, tuition and a policy, on local Ray.
Moments are drawn from the progress of an undisturbed run: the stages take turns, and the point
within a stage is random. A fault's cost is the time until the run is past that point again, which
after a driver's death includes starting Python and Ray. One run suffers all the faults unless
--runs says otherwise, since a number that any of them changed would still be wrong at the end.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import medmatch_dist as mm
from medmatch_dist.cli.main import main as medmatch

# The example's job ends with its [estimate] section, which asks for the second step.
EXTRA = """
draws = 200
[[analysis]]
kind = "tuition"
[[analysis]]
kind = "policy"
where = "rural == 1"
subsidy = 5000
"""
PHASES = ["search", "analysis tuition", "analysis policy", "writing the report"]
VICTIMS = ["worker", "relay", "driver"]
STARTING = ("compiling", "starting")


def drive(job, out):
    """The driver's process, which prints each report of progress."""

    def show(progress):
        print(
            json.dumps([progress.stage, progress.done, progress.replaying]), file=pipe, flush=True
        )

    pipe = sys.stdout
    with redirect_stdout(sys.stderr):  # Ray prints a worker's death
        mm.run(job, out, workers=2, progress=show)


class Driver:
    def __init__(self, job, out):
        command = [sys.executable, "-m", "benchmarks.cluster.faults", "--drive", job, out]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    def positions(self):
        """Each report's stage, and its place in an order that all attempts share."""
        for line in self.process.stdout:
            stage, done, replaying = json.loads(line)
            phase = PHASES.index(stage) if stage in PHASES else 0
            if not (replaying or stage.startswith(STARTING)):
                yield stage, (phase, done)

    def kill(self, victim, rng):
        """Returns whether there was such a process. There is none just after a relay's death."""
        family = psutil.Process(self.process.pid).children(recursive=True)
        if victim != "driver":
            found = [p for p in family if _title(p).startswith("ray::MarketActor")]
            if victim == "worker":
                found = [w for p in found for starter in p.children() for w in starter.children()]
            if found:
                found[rng.integers(len(found))].kill()
            return bool(found)
        homes = {Path(p.environ()["HOME"]) for p in family if "raylet" in _title(p)}
        self.process.kill()
        self.process.wait()
        psutil.wait_procs(family, timeout=0)
        for home in homes:  # what a killed driver cannot remove
            if home.name.startswith("mm-"):
                shutil.rmtree(home, ignore_errors=True)
        return True


def _title(process):
    try:
        return process.cmdline()[0]
    except (psutil.Error, IndexError):
        return ""


def numbers(folder):
    document = json.loads((folder / "result.json").read_text())
    return document["tables"], document["objective"]


def disturbed(job, out, moments, rng):
    """Run to the end through these faults. Returns a row for each."""
    rows, driver, pending = [], Driver(job, out), None
    while True:
        for stage, position in driver.positions():
            if pending and position > pending[0]:
                rows[-1]["seconds"], pending = time.monotonic() - pending[1], None
            if not pending and moments and position >= moments[0][0]:
                # Only the driver is left by the last phase.
                victim = "driver" if stage == PHASES[-1] else moments[0][1]
                if not driver.kill(victim, rng):
                    continue
                moments.pop(0)
                rows.append({"stage": stage, "victim": victim})
                pending = position, time.monotonic()
                if victim == "driver":
                    driver = Driver(job, out)
                    break
        else:
            assert driver.process.wait() == 0
            if pending:
                rows[-1]["seconds"] = time.monotonic() - pending[1]
            return rows


def study(folder, faults, runs, rng):
    medmatch(["example", "match", str(folder / "job"), "--endogenous"])
    job = folder / "job/job.toml"
    job.write_text(job.read_text() + EXTRA)
    began, trace = time.monotonic(), {}
    reference = Driver(job, folder / "whole")
    for stage, position in reference.positions():
        trace.setdefault(stage, []).append(position)
    assert reference.process.wait() == 0
    print(f"An undisturbed run has {len(trace)} stages and takes {time.monotonic() - began:.0f} s")

    stages, victims = list(trace.values()), rng.permutation(np.resize(VICTIMS, faults))
    turns = (stages[k % len(stages)] for k in range(faults))
    moments = [(seen[rng.integers(len(seen))], str(victims[k])) for k, seen in enumerate(turns)]
    rows = []
    for run in range(runs):
        out = folder / f"run{run}"
        found = disturbed(job, out, sorted(moments[run::runs]), rng)
        same = numbers(out) == numbers(folder / "whole")
        rows += [row | {"run": run, "identical": same} for row in found]
    return pd.DataFrame(rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=20)
    parser.add_argument("--runs", type=int, default=1, help="that share the faults")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drive", nargs=2, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.drive:
        return drive(*arguments.drive)
    with tempfile.TemporaryDirectory() as folder:
        rng = np.random.default_rng(arguments.seed)
        table = study(Path(folder), arguments.faults, arguments.runs, rng)
    print(table.round(1).to_string(index=False))
    print(table.groupby("victim").seconds.agg(["count", "median", "max"]).round(1))
    if not table.identical.all() or len(table) < arguments.faults:
        raise SystemExit("A run's numbers differ, or a fault was not delivered.")


if __name__ == "__main__":
    main()
