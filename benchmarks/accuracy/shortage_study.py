"""Recovery, coverage, the size of the test and the indicator's gain, over the small example.

The indicator model and Maddala and Nelson's run from default settings. The published likelihood,
and the test on a copy whose indicator is pure noise, use 8 starts.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.shortage import Estimate, Problem, Spec
from medmatch_dist.shortage.example import make_example

MODELS = {
    "indicator": ({}, {}),
    "Maddala-Nelson": ({"indicators": []}, {}),
    "published": ({}, {"likelihood": "published", "starts": 8}),
}


def fit(example, seed, spec, estimate):
    spec = Spec(**example.sections["spec"] | spec)
    settings = Estimate(standard_errors="hessian", **estimate)
    problem = Problem(example.tables["markets"], spec, estimate=settings, seed=seed)
    return problem.fit(serial=True)


def one_data_set(seed):
    example, parameters, figures = make_example("small", seed), [], []
    for model, keys in MODELS.items():
        result = fit(example, seed, *keys)
        errors = result.tables["standard_errors"].set_index("name")
        error = result.parameters.estimate - pd.Series(example.truth)[errors.index]
        covered = 100.0 * (errors.rdiv(error.abs(), axis=0) < 1.959964)
        parameters.append(covered.assign(model=model, error=error))
        markets, total = result.tables["shortage"], result.tables["totals"].iloc[-1]
        figures.append(
            {
                "model": model,
                "total covered": 100.0 * (total.lower < example.excess.sum() < total.upper),
                "total, squared error": (total.excess_demand - example.excess.sum()) ** 2,
                "market, squared error": np.mean((markets.excess_demand - example.excess) ** 2),
                "regime right": 100
                * np.mean((markets.shortage_probability > 0.5) == (example.excess > 0)),
            }
        )
    null = fit(make_example("small", seed, slope=0.0), seed, {}, {"starts": 8})
    return pd.concat(parameters), pd.DataFrame(figures), null.tables["likelihood_ratio"].p_value[0]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="seeds 1 to this")
    seeds = range(1, parser.parse_args().seeds + 1)
    parameters, figures, p_values = zip(*map(one_data_set, seeds), strict=True)
    groups = pd.concat(parameters).groupby(["model", "name"], sort=False)
    table = groups.mean().rename(columns={"error": "bias"})
    table["rmse"] = groups.error.agg(lambda error: np.sqrt(np.mean(error**2)))
    print(table.round(3).to_string())
    print(table.iloc[:, :3].groupby("model").agg(["mean", "min", "max"]).round(1).to_string())
    means = pd.concat(figures).groupby("model").mean()
    roots = (means.filter(like="squared") ** 0.5).rename(
        columns=lambda c: c.replace("squared error", "rmse")
    )
    print(means.drop(columns=means.filter(like="squared")).join(roots).round(1).to_string())
    print(f"The 5% test rejects a useless indicator in {np.mean(np.array(p_values) < 0.05):.1%}")


if __name__ == "__main__":
    main()
