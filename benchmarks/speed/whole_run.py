"""A paper-size job from default settings on two workers: time by stage, memory and estimates.

Memory is the peak of the proportional set sizes of all the run's processes, summed. With
--start-up it times a second run up to its workers' first answer, against Ray's with empty actors.
With --national it estimates the match model on one market of ten times the size, with no analysis.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import medmatch_dist as mm
from benchmarks.accuracy.recovery import errors
from benchmarks.cluster.faults import Driver
from medmatch_dist.job.example import write_example
from medmatch_dist.match.example import tables
from medmatch_dist.match.example.matches import true_match

ANALYSES = """
[[analysis]]
kind = "tuition"
[[analysis]]
kind = "policy"
where = "rural == 1"
subsidy = 5000
"""
RAY_ALONE = """
from medmatch_dist.runtime.ray_session import ray_session
with ray_session(2, None):
    import ray
    Empty = ray.remote(type("Empty", (), {"ping": lambda self: 0}))
    actors = [Empty.remote() for _ in range(2)]
    print(ray.get([actor.ping.remote() for actor in actors]), flush=True)
"""
MOST_MATCHES, MOST_BYTES = 130_000, {"match": 3e9, "access": 2e9, "shortage": 2e9}


def memory(process):
    total = 0
    for each in [process, *process.children(recursive=True)]:
        with suppress(psutil.Error):
            total += each.memory_full_info().pss
    return total


def watched(job, out):
    """Seconds by stage, and the peak of memory."""
    driver, spent, peak = Driver(job, out), Counter(), 0
    stage, since, looked = "reading and checking", time.monotonic(), 0.0
    for line in driver.process.stdout:
        now = time.monotonic()
        spent[stage] += now - since
        stage, since = re.sub(r" at \d+ draws", "", json.loads(line)[0]), now
        if now - looked > 2:
            looked, peak = now, max(peak, memory(psutil.Process(driver.process.pid)))
    assert driver.process.wait() == 0
    spent[stage] += time.monotonic() - since
    return pd.Series(spent), peak


def make_national(folder: Path, truth: dict[str, float]) -> None:
    """Replace the example's eight markets by one of 30,000 residents and 4,300 programs."""
    rng = np.random.default_rng(0)
    programs = tables.make_programs(rng, 4300, states=50)
    residents = tables.make_residents(rng, 30_000, states=50)
    match, _ = true_match(rng, residents, programs, truth, rng.standard_normal(len(programs)))
    residents["program"] = programs.program.reindex(match).to_numpy()
    residents.to_csv(folder / "residents.csv", index=False)
    programs.to_csv(folder / "programs.csv", index=False)


def whole(folder, model, is_national):
    job, truth = write_example(folder / "job", "paper", 0, model=model)
    if is_national:
        make_national(job.parent, truth)
    elif model == "match":
        job.write_text(job.read_text() + ANALYSES)
    print(f"Forecast: {mm.load_job(job).forecast().describe(2)}", flush=True)
    spent, peak = watched(job, folder / "out")
    result = mm.load(folder / "out")
    print(f"{spent.round(1).to_string()}\nIn all {spent.sum():.0f} s, and {peak / 1e9:.2f} GB")
    if model == "match":
        table = errors(result, truth)[["kind", "name", "truth", "estimate", "std_error", "z"]]
    else:
        table = result.parameters.assign(truth=pd.Series(truth))
        table["z"] = (table.estimate - table.truth) / table.std_error
    print(table.round(3).to_string(), result.work, *result.warnings, sep="\n")
    if peak > MOST_BYTES[model] or result.work.get("simulated_matches", 0) > MOST_MATCHES:
        raise SystemExit("A target was missed.")


def start_up(folder):
    job, truth = write_example(folder / "job", "small", 0)
    given = "".join(f'"{name}" = {value}\n' for name, value in truth.items())
    slices = '[[analysis]]\nkind = "slices"\ndraws = 2\nsteps = 1\n'
    job.write_text(f"{job.read_text()}{slices}[parameters]\n{given}")

    def ours():
        shutil.rmtree(folder / "out", ignore_errors=True)
        driver = Driver(job, folder / "out")
        return driver.process, (done for _, (_, done) in driver.positions())

    def ray_alone():
        process = subprocess.Popen([sys.executable, "-c", RAY_ALONE], stdout=subprocess.PIPE)
        return process, process.stdout

    def first_answer(launch):
        began = time.monotonic()
        process, answers = launch()
        next(filter(None, answers))
        took = time.monotonic() - began
        process.communicate()
        return took

    first_answer(ours)
    second, ray = np.median(
        [[first_answer(ours), first_answer(ray_alone)] for _ in range(3)], axis=0
    )
    print(
        f"To the first answer: {second:.1f} s, and {ray:.1f} s for Ray alone, {second / ray:.2f}x"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--model", choices=MOST_BYTES, default="match")
    parser.add_argument("--start-up", action="store_true")
    parser.add_argument("--national", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.start_up:
            start_up(Path(folder))
        else:
            whole(Path(folder), arguments.model, arguments.national)


if __name__ == "__main__":
    main()
