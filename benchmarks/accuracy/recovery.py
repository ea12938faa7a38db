"""Estimate synthetic examples as a user would, and count the intervals that hold the truth.

Each seed makes new data and new draws. Settings are the defaults unless a flag says otherwise.
An error is measured in standard errors (z). Utility levels are listed for information, as the data
barely determine their scale. Rows are appended to --csv, so a study can be shared out, stopped and
carried on. It uses only public names, so it also runs on an earlier version, for `versions.py`.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.example import make_example

NORMAL = 1.959964
COLUMNS = [
    *("seed", "kind", "name", "truth", "estimate", "std_error", "lower", "upper", "z"),
    *("objective", "objective_at_truth", "matches", "test_matches", "overidentification"),
    "warnings",
]


def errors(result, truth):
    """A row for each human-capital parameter, ratio, willingness to pay and utility level."""
    truth = pd.Series(truth)
    levels = result.parameters.assign(truth=truth)
    levels["kind"] = np.where(levels.index.str.startswith("human"), "human capital", "level")
    parts = [levels]
    for kind, factor in ("ratios", 1), ("willingness_to_pay", result.job["spec"]["salary_unit"]):
        if kind in result.tables:
            table = result.tables[kind].set_index("name")
            denominator = truth[table.relative_to.iloc[0]]
            parts.append(table.assign(truth=factor * truth / denominator, kind=kind))
    table = pd.concat(parts).reset_index()
    return table.assign(z=(table.estimate - table.truth) / table.std_error)


def one_data_set(size: str, seed: int, settings: Estimate, serial: bool) -> pd.DataFrame:
    example = make_example(size, seed)
    spec = Spec(**example.spec)
    problem = Problem(example.residents, example.programs, spec, estimate=settings, seed=seed)
    result = problem.fit(serial=serial)
    table = errors(result, example.truth).assign(
        seed=seed,
        objective=result.objective,
        objective_at_truth=problem.objective(example.truth, settings.draws),
        matches=result.work["simulated_matches"],
        test_matches=result.work.get("test_matches", 0),
        overidentification=result.tables["overidentification"].p_value[0],
        warnings=" | ".join(warning.code for warning in result.warnings),
    )
    return table.reindex(columns=COLUMNS)


def summary(rows: pd.DataFrame) -> pd.Series:
    """A missing interval counts as a miss. Intervals in one data set are not independent."""
    by_seed = rows.groupby("seed").covered.mean()
    return pd.Series(
        {
            "count": len(rows),
            "covered": rows.covered.mean(),
            "its_error": by_seed.std() / np.sqrt(len(by_seed)),
            "mean_z": rows.z.mean(),
            "rms_z": np.sqrt((rows.z**2).mean()),
            "largest_z": rows.z.abs().max(),
            "median_error": (rows.estimate - rows.truth).abs().median(),
            "median_std_error": rows.std_error.median(),
        }
    )


def summarise(rows: pd.DataFrame) -> None:
    within_printed = (rows.lower <= rows.truth) & (rows.truth <= rows.upper)
    has_interval = rows.lower.notna() | rows.upper.notna()
    rows = rows.assign(covered=np.where(has_interval, within_printed, rows.z.abs() < NORMAL))
    for keys in (["kind", "name"], ["kind"]):
        print(f"\n{rows.groupby(keys)[rows.columns].apply(summary).round(3).to_string()}")
    print(f"\nPooled, without levels\n{summary(rows[rows.kind != 'level']).round(3).to_string()}")
    runs = rows.groupby("seed").first()
    print(
        f"\n{len(runs)} data sets took a median of {runs.matches.median():,.0f} simulated matches "
        f"and at most {runs.matches.max():,}. The search ended below the objective at the truth in "
        f"{(runs.objective < runs.objective_at_truth).sum()}, and the 5% overidentification test "
        f"rejected {(runs.overidentification < 0.05).sum()}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=["small", "paper"], default="small")
    parser.add_argument("--seeds", type=int, default=5, help="the last seed")
    parser.add_argument("--first", type=int, default=1, help="the first seed")
    parser.add_argument("--draws", type=int, default=Estimate().draws)
    parser.add_argument("--bootstrap", default=Estimate().bootstrap)
    parser.add_argument("--two-step", action=argparse.BooleanOptionalAction)
    parser.add_argument("--serial", action="store_true")
    parser.add_argument("--csv", type=Path, help="keep every row here, and skip seeds that it has")
    arguments = parser.parse_args()
    steps = {} if arguments.two_step is None else {"two_step": arguments.two_step}
    settings = Estimate(draws=arguments.draws, bootstrap=arguments.bootstrap, **steps)
    path, tables = arguments.csv, []
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
    for seed in range(arguments.first, arguments.seeds + 1):
        if path and path.exists() and seed in set(pd.read_csv(path).seed):
            continue
        tables.append(one_data_set(arguments.size, seed, settings, arguments.serial))
        if path:
            tables[-1].to_csv(path, mode="a", header=not path.exists(), index=False)
        print(f"seed {seed}: {tables[-1].matches.iloc[0]:,} matches", flush=True)
    summarise(pd.read_csv(path) if path else pd.concat(tables))


if __name__ == "__main__":
    main()
