"""What the studies of panels share: rows that are saved as they are made, and their summary."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

COLUMNS = ["design", "seed", "kind", "name", "truth", "estimate", "covered", "width"]


def intervals(kind, table, truth):
    """Rows for the quantities in `truth`. One that `table` has no interval for counts as a miss."""
    truth = pd.Series(truth, dtype=float)
    table = table.reindex(truth.index)
    if "lower" not in table:
        reach = 1.959964 * table["std_error"]
        table = table.assign(lower=table["estimate"] - reach, upper=table["estimate"] + reach)
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    columns = {"truth": truth, "estimate": table["estimate"], "covered": 100.0 * covered}
    columns["width"] = table["upper"] - table["lower"]
    return pd.DataFrame(columns).rename_axis("name").reset_index().assign(kind=kind)


def rates(kind, happened):
    """Rows whose column `covered` says how often each of these things happens, in percent."""
    shares = 100 * np.array(list(happened.values()), dtype=float)
    return pd.DataFrame({"kind": kind, "name": list(happened), "covered": shares})


def warnings(result):
    return rates("warning", dict.fromkeys((each.code for each in result.warnings), True))


def summarise(table, pooled):
    """Print each design, and then the coverage of the `pooled` kinds over all of them."""
    for design, rows in table.groupby("design", sort=False):
        sets = rows.seed.nunique()
        summary = rows.groupby(["kind", "name"], sort=False).agg(
            truth=("truth", "mean"),
            median=("estimate", "median"),
            sd=("estimate", "std"),
            percent=("covered", "mean"),
            width=("width", "median"),
            count=("seed", "size"),
        )
        is_warning = summary.index.get_level_values("kind") == "warning"
        summary.loc[is_warning, "percent"] = 100 * summary["count"][is_warning] / sets
        print(f"\n{design}: {sets} data sets\n{summary.drop(columns='count').round(3).to_string()}")
    chosen = table[table.kind.isin(pooled)]
    by_design = chosen.pivot_table("covered", "design", "kind", sort=False, margins=True)
    print(f"\nCoverage, %\n{by_design.round(1).to_string()}")


def main(description, designs, one_data_set, pooled, csv):
    """Run the data sets that --csv does not have yet. Several processes may share one file."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--designs", nargs="+", choices=designs, default=list(designs))
    parser.add_argument("--seeds", type=int, default=100, help="seeds 1 to this")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "OF"))
    parser.add_argument("--csv", type=Path, default=Path(csv))
    arguments = parser.parse_args()
    path, (part, parts) = arguments.csv, arguments.part
    path.parent.mkdir(parents=True, exist_ok=True)
    if not path.exists():
        pd.DataFrame(columns=COLUMNS).to_csv(path, index=False)
    done = set(map(tuple, pd.read_csv(path)[["design", "seed"]].values))
    for design in arguments.designs:
        for seed in range(1, arguments.seeds + 1):
            if seed % parts == part and (design, seed) not in done:
                with threadpool_limits(1):
                    rows = pd.concat(one_data_set(design, seed)).assign(design=design, seed=seed)
                rows.reindex(columns=COLUMNS).to_csv(path, mode="a", header=False, index=False)
    table = pd.read_csv(path)
    summarise(table[table.design.isin(arguments.designs)], pooled)
