"""Whole runs from default settings, each on one core, beside those of an earlier commit.

Both versions run the same job files. Each run is a new process, which finds its kernels compiled,
and is timed in processor seconds from reading the tables to writing the report. Two runs go at a
time. Last, today's paper-size job runs alone on two workers, for its peak of memory.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.speed.whole_run import make_national, watched
from medmatch_dist.job.example import write_example

ROOT = Path(__file__).parents[2]
FLOORS = {"national": 3, "tastes and distance": 3, "paper": 4, "access": 2}
MOST_MATCHES, MOST_BYTES = 130_000, 1.6e9
RUN = """
import json, resource, sys, tempfile, time
import medmatch_dist as mm

def stop_once_compiled(progress):
    if sys.argv[2] == "compile" and progress.done:
        import matplotlib.font_manager  # which lists the fonts when it is first used
        sys.exit()

began = time.process_time()
with tempfile.TemporaryDirectory() as out:
    result = mm.run(sys.argv[1], out, serial=True, progress=stop_once_compiled)
megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
print(json.dumps(result.work | {"seconds": time.process_time() - began, "megabytes": megabytes}))
"""


def write_jobs(folder):
    national, truth = write_example(folder / "national", "paper", 0)
    make_national(national.parent, truth)
    features = ["idiosyncratic_tastes", "distance"]
    return {
        "national": national,
        "tastes and distance": write_example(folder / "tastes", "paper", 0, features=features)[0],
        "paper": write_example(folder / "paper", "paper", 0)[0],
        "access": write_example(folder / "access", "paper", 0, model="access")[0],
    }


def source_of(commit, folder):
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    (earlier := folder / "earlier").mkdir()
    subprocess.run(["tar", "-x"], input=archive, cwd=earlier, check=True)
    return earlier


def run(source, job, mode="time"):
    one_core = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", RUN, job, mode]
    said = subprocess.check_output(command, cwd=source, env=os.environ | one_core)
    return json.loads(said) if mode == "time" else None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="0f1679e")
    parser.add_argument("--only", nargs="+", choices=FLOORS, default=list(FLOORS))
    arguments, missed = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as two:
        folder = Path(name)
        earlier = source_of(arguments.commit, folder)
        jobs = {name: job for name, job in write_jobs(folder).items() if name in arguments.only}
        list(two.map(lambda s: [run(s, job, "compile") for job in jobs.values()], (earlier, ROOT)))
        runs = {(s, n): two.submit(run, s, job) for s in (earlier, ROOT) for n, job in jobs.items()}
        seeds = range(1, 5) if "paper" in jobs else ()
        others = [write_example(folder / str(seed), "paper", seed)[0] for seed in seeds]
        more = [two.submit(run, ROOT, job) for job in others]
        for name in jobs:
            before, now = runs[earlier, name].result(), runs[ROOT, name].result()
            ratio = before["seconds"] / now["seconds"]
            print(f"{name}: {ratio:.2f} times as fast (floor {FLOORS[name]})\n  {before}\n  {now}")
            missed += [name] * (ratio < FLOORS[name])
        if "paper" in jobs:
            counts = [each.result()["simulated_matches"] for each in (runs[ROOT, "paper"], *more)]
            spent, peak = watched(jobs["paper"], folder / "out")
            print(f"Simulated matches in five data sets: {counts} (at most {MOST_MATCHES:,})")
            print(f"On two workers: {spent.sum():.0f} s and {peak / 1e9:.2f} GB\n{spent.round(1)}")
            missed += ["matches"] * (max(counts) > MOST_MATCHES) + ["memory"] * (peak > MOST_BYTES)
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
