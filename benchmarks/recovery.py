"""Estimate synthetic examples, and measure the errors in standard errors (z).

Each seed makes new data and new draws. Settings are the defaults unless --draws or --bootstrap
says otherwise. Utility levels are listed for information: the data barely determine their scale.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.example import make_example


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


def summary(z):
    known = z.dropna()
    return pd.Series(
        {
            "count": len(z),
            "no_error": z.isna().sum(),
            "covered": (known.abs() < 1.96).mean(),
            "mean_z": known.mean(),
            "rms_z": np.sqrt((known**2).mean()),
            "largest_z": known.abs().max(),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=["small", "paper"], default="small")
    parser.add_argument("--seeds", type=int, default=5, help="seeds 1 to this")
    parser.add_argument("--draws", type=int, default=Estimate().draws)
    parser.add_argument("--bootstrap", default=Estimate().bootstrap)
    parser.add_argument("--serial", action="store_true")
    parser.add_argument("--csv", help="write every row here")
    arguments = parser.parse_args()
    settings = Estimate(draws=arguments.draws, bootstrap=arguments.bootstrap)

    tables = []
    for seed in range(1, arguments.seeds + 1):
        example = make_example(arguments.size, seed)
        spec = Spec(**example.spec)
        problem = Problem(example.residents, example.programs, spec, estimate=settings, seed=seed)
        result = problem.fit(serial=arguments.serial)
        tables.append(errors(result, example.truth).assign(seed=seed))
        largest = tables[-1].z.abs().groupby(tables[-1].kind).max()
        print(
            f"seed {seed}: objective {result.objective:.1f} "
            f"({problem.objective(example.truth, settings.draws):.1f} at the truth), "
            f"{result.work['simulated_matches']:,} matches, {result.work['seconds']} s, largest z "
            f"{largest['human capital']:.2f} (human capital) and {largest['ratios']:.2f} (ratios)",
            *(f"\n    {warning.split('. ')[0]}" for warning in result.warnings),
            flush=True,
        )
        if arguments.csv:
            pd.concat(tables).to_csv(arguments.csv, index=False)
    rows = pd.concat(tables)
    for keys in (["kind", "name"], ["kind"]):
        print(f"\n{rows.groupby(keys).z.apply(summary).unstack().round(3).to_string()}")


if __name__ == "__main__":
    main()
