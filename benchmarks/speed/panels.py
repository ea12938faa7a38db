"""What it costs to allow for units that recur: whole runs beside a commit that did not.

The runs are made as in `beside_release.py`, two at a time, with both versions on the same job.
"""

import argparse
import json
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.speed.beside_release import ROOT, run, source_of
from medmatch_dist.job.example import write_example
from tests.access import panel

MOST = 1.25  # of the earlier time, and of the earlier memory


def write_access_job(folder):
    """One of the paper's regions, over eight years in which nine in ten patients stay."""
    folder.mkdir()
    tables = panel.tables(0, types=690, physicians=98, years=8, reform=True)
    spec = panel.SPEC | {"patient_utility": "need + hours + reform + need:hours + I(hours ** 2)"}
    lines = ['model = "access"', "[data]", *(f'{name} = "{name}.csv"' for name in tables), "[spec]"]
    (folder / "job.toml").write_text(
        "\n".join([*lines, *(f"{k} = {json.dumps(v)}" for k, v in spec.items())])
    )
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    return folder / "job.toml"


def write_jobs(folder):
    lasting = ["lasting_quality"]
    return {
        "moments": write_example(folder / "moments", "paper", 0, features=lasting)[0],
        "likelihood": write_example(folder / "order", "paper", 0, features=[*lasting, "priority"])[
            0
        ],
        "access, patients stay": write_access_job(folder / "stay"),
        "access": write_example(folder / "access", "paper", 0, model="access")[0],
        "shortage": write_example(folder / "shortage", "paper", 0, model="shortage")[0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="0596e8c")
    missed = []
    with tempfile.TemporaryDirectory() as name, ThreadPoolExecutor(2) as two:
        sources, jobs = (
            (source_of(parser.parse_args().commit, Path(name)), ROOT),
            write_jobs(Path(name)),
        )
        list(two.map(lambda s: [run(s, job, "compile") for job in jobs.values()], sources))
        for label, job in jobs.items():
            before, now = two.map(run, sources, [job] * 2)
            for key in "seconds", "megabytes":
                print(f"{label}: {now[key]:,.1f} {key}, {now[key] / before[key]:.2f} times as many")
                missed += [f"{label} ({key})"] * (now[key] > MOST * before[key])
    if missed:
        raise SystemExit(f"Missed: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
