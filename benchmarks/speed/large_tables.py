"""``medmatch check`` on a million rows, as a multiple of its time and memory on 100,000.

Each table is copies of a small synthetic example under new market names, so that the number of
markets grows with the rows. Each check is a child process, measured by its CPU time and its peak
resident memory, which suit a shared machine better than the clock. What the same check takes on one
copy, which is mostly imports, is subtracted: left in, it would hide growth that is not linear.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

CASES = ["shortage.csv", "access.csv", "match.csv"]  # or another suffix: .parquet or .dta
CEILING = 15  # for either multiple, with room for sorting and for the processor's caches


def write(case, rows, folder):
    """Write a job whose largest table has at least `rows` rows."""
    import pandas as pd

    from medmatch_dist.job.example import write_example

    model, suffix = case.split(".")
    job, _ = write_example(folder, "small", 0, model=model)
    tables = {path: pd.read_csv(path) for path in folder.glob("*.csv")}
    copies = -(-rows // max(map(len, tables.values())))
    for path, table in tables.items():
        if "market" in table:
            copy = pd.Series(range(copies)).repeat(len(table)).astype(str).to_numpy()
            table = pd.concat([table] * copies, ignore_index=True)
            table["market"] = table.market.astype(str) + "-" + copy
        if suffix == "dta":
            table.to_stata(path.with_suffix(".dta"), write_index=False)
        else:
            getattr(table, f"to_{suffix}")(path.with_suffix(f".{suffix}"), index=False)
    job.write_text(job.read_text().replace(".csv", f".{suffix}"))


def check(job):
    """Return the CPU seconds and the peak megabytes of one check."""
    command = [sys.executable, "-m", "medmatch_dist", "check", job]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"The check of {job} failed.")
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return used.ru_utime + used.ru_stime, used.ru_maxrss / unit


def measure(case, rows, repeats):
    """Return the median of each figure. The first check of a model may also compile it."""
    with tempfile.TemporaryDirectory() as folder:
        # A child starts with its parent's peak, so the tables are made in a process of their own.
        making = [sys.executable, "-m", "benchmarks.speed.large_tables", case, "--write", folder]
        subprocess.run([*making, "--rows", str(rows)], check=True)
        found = [check(f"{folder}/job.toml") for _ in range(repeats)]
    return [statistics.median(figures) for figures in zip(*found, strict=True)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, metavar="MODEL.SUFFIX")
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--write", type=Path, help="only write the first case's job here")
    arguments = parser.parse_args()
    if arguments.write:
        return write(arguments.cases[0], arguments.rows, arguments.write)
    is_met = True
    for case in arguments.cases:
        sizes = (1, 3), (arguments.rows // 10, 3), (arguments.rows, 1)
        found = [measure(case, rows, repeats) for rows, repeats in sizes]
        parts = []
        for unit, (least, tenth, full) in zip(["s", "MB"], zip(*found, strict=True), strict=True):
            multiple = (full - least) / (tenth - least)
            is_met &= multiple <= CEILING
            parts.append(f"{least:,.1f}, {tenth:,.1f} and {full:,.1f} {unit} ({multiple:.1f}x)")
        print(f"{case}: {'; '.join(parts)}", flush=True)
    sys.exit(not is_met)


if __name__ == "__main__":
    main()
