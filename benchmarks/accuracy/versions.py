"""Whether today's search finds estimates as good as another version's, on the same data sets.

Give it two files from `recovery.py --csv`, the other version's first. For each seed it prints how
far apart the estimates are, in the other version's standard errors, the ratios of the standard
errors, and the objective of both estimates on the same fresh draws. Utility levels are left out of
the first two, as the data barely determine their scale. Both files should be of two steps. The
objective has efficient weights, which are simulated afresh at the other version's estimate.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.variance.weights import reweight
from medmatch_dist.match.example import make_example
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool

FRESH_SEED = 10**6  # is added to a data set's seed


def compare(size: str, seed: int, old: pd.DataFrame, new: pd.DataFrame, draws: int) -> pd.Series:
    example = make_example(size, seed)
    problem = Problem(example.residents, example.programs, Spec(**example.spec), seed=seed)

    estimator = problem._model.estimator
    pool = SerialPool(estimator.held_markets(), cache_bytes=0)
    simulator = Simulator(estimator.design.markets, estimator.moments, pool, FRESH_SEED + seed)
    levels = (t[t.kind.isin(["human capital", "level"])].set_index("name") for t in (old, new))
    points = np.array([table.estimate[problem.parameter_names] for table in levels])
    reweight(estimator, simulator, points[0], draws)
    objectives = np.sum(simulator.residuals(points, draws) ** 2, axis=1)

    before, after = (t[t.kind != "level"].set_index(["kind", "name"]) for t in (old, new))
    distance = ((after.estimate - before.estimate) / before.std_error).abs()
    ratio = after.std_error / before.std_error
    return pd.Series(
        {
            "rms_distance": np.sqrt((distance**2).mean()),
            "largest_distance": distance.max(),
            "least_se_ratio": ratio.min(),
            "median_se_ratio": ratio.median(),
            "greatest_se_ratio": ratio.max(),
            "se_within_15%": ratio.between(0.85, 1.15).mean(),
            "old_objective": objectives[0],
            "new_objective": objectives[1],
            "old_matches": old.matches.iloc[0],
            "new_matches": new.matches.iloc[0],
        },
        name=seed,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old")
    parser.add_argument("new")
    parser.add_argument("--size", choices=["small", "paper"], default="paper")
    parser.add_argument("--draws", type=int, default=1500)
    arguments = parser.parse_args()
    old, new = (dict(iter(pd.read_csv(p).groupby("seed"))) for p in (arguments.old, arguments.new))
    table = pd.DataFrame(
        compare(arguments.size, seed, old[seed], new[seed], arguments.draws)
        for seed in sorted(old.keys() & new.keys())
    )
    change = table.new_objective - table.old_objective
    print(table.round(2).to_string())
    print(
        f"The fresh objective changed by {change.mean():+.2f} on average (standard error "
        f"{change.sem():.2f}), and by {change.max():+.2f} at most. Of the standard errors, "
        f"{table['se_within_15%'].mean():.1%} are within 15% of the other version's."
    )


if __name__ == "__main__":
    main()
