"""Whether today's search finds estimates as good as another version's, on the same data sets.

Give it two files from `recovery.py --csv`, the other version's first. For each seed it prints how
far apart the estimates are, in the other version's standard errors, the ratios of the standard
errors, and the objective of both estimates on the same fresh draws. Utility levels are left out of
the first two, as the data barely determine their scale.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.example import make_example

FRESH_SEED = 10**6  # is added to a data set's seed


def compare(size: str, seed: int, old: pd.DataFrame, new: pd.DataFrame, draws: int) -> pd.Series:
    example = make_example(size, seed)
    problem = Problem(example.residents, example.programs, Spec(**example.spec), seed=seed)

    def fresh_objective(rows: pd.DataFrame) -> float:
        values = rows[rows.kind.isin(["human capital", "level"])].set_index("name").estimate
        return problem.objective(values.to_dict(), draws, seed=FRESH_SEED + seed)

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
            "old_objective": fresh_objective(old),
            "new_objective": fresh_objective(new),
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
    parser.add_argument("--draws", type=int, default=3000)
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
        f"{change.sem():.2f}). On {((table.largest_distance <= 0.25) | (change < 0)).sum()} of "
        f"{len(table)} seeds it fell, or every estimate stayed within 0.25 standard errors."
    )


if __name__ == "__main__":
    main()
