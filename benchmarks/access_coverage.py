"""How often each kind of 95% interval holds the truth, over draws of the small access example."""

import argparse

import pandas as pd

from medmatch_dist.access import Estimate, Problem, Spec
from medmatch_dist.access.example import make_example


def one_data_set(seed):
    example = make_example("small", seed)
    spec, settings = Spec(**example.sections["spec"]), Estimate(starts=3)
    result = Problem(**example.tables, spec=spec, estimate=settings, seed=seed).fit(serial=True)
    error = result.parameters.estimate - pd.Series(example.truth)
    return result.tables["standard_errors"].set_index("name").rdiv(error, axis=0), result.warnings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="seeds 1 to this")
    found = [one_data_set(seed) for seed in range(1, parser.parse_args().seeds + 1)]
    z = pd.concat([errors for errors, _ in found])
    covered = (100.0 * (z.abs() < 1.959964)).groupby("name", sort=False).mean()
    print(f"Coverage, %\n{covered.to_string()}\n{covered.agg(['mean', 'min', 'max']).round(1)}")
    print(f"Root mean square of error over standard error\n{((z**2).mean() ** 0.5).round(2)}")
    print(f"{sum(bool(warnings) for _, warnings in found)} of {len(found)} runs gave a warning")


if __name__ == "__main__":
    main()
