"""How often the intervals of `spec.priority` hold the truth, over synthetic data sets.

The design "four markets" is that of tests/match/extended.py. The others have one market of 80
programs, or of 120 with few seats, and each changes one thing. Rows are appended to --csv, so a
study can be stopped and carried on.
"""

import argparse
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from tests.match import extended
from tests.match.known_utility import SPREAD, economy, true_dollars
from tests.match.priority import by_hand

small = partial(economy, programs=80)


def without_capacity(seed):
    """A fifth of the seats stay empty, but capacity is taken to be the number who chose."""
    made = small(seed, filled=0.8)
    return made._replace(programs=made.programs.drop(columns="capacity"))


DESIGNS = {
    "four markets": partial(extended.economy, scale=1.0, priority=True),
    "1 to 3 seats": partial(economy, seats=(1, 3)),
    "distance and outside option": partial(small, distance=True, outside=True),
    "instrument": partial(small, endogenous=True),
    "no program effects": partial(small, spread=0.0),
    "normal shocks": partial(small, normal=True),
    "no capacity": without_capacity,
    "plain logit": small,
}


def one_data_set(design, seed):
    made = DESIGNS[design](seed)
    settings = Estimate(fixed={SPREAD: 0.0} if design == "plain logit" else {})
    problem = Problem(made.residents, made.programs, Spec(**made.spec), estimate=settings)
    result = problem.fit(serial=True)
    # Where salary's coefficient is not positive there is no interval, which counts as a miss.
    paid = result.tables.get("willingness_to_pay", pd.DataFrame(columns=["name", "lower", "upper"]))
    paid = paid.set_index("name").reindex(list(made.dollars)).assign(truth=pd.Series(made.dollars))
    paid["covered"] = (paid.lower <= paid.truth) & (paid.truth <= paid.upper)
    levels = result.parameters.assign(truth=pd.Series(made.truth)).query("status != 'fixed'")
    levels["covered"] = (levels.estimate - levels.truth).abs() < 1.96 * levels.std_error
    doubts = {"order": "may be reversed", "persistence": "similar effects", "search": "converge"}
    warned = [any(text in warning for warning in result.warnings) for text in doubts.values()]
    parts = {"dollars": paid, "level": levels}
    parts["warning"] = pd.DataFrame({"covered": warned}, list(doubts))
    table = result.tables["desirability"]
    if {"common", "capacity"} <= set(made.programs) and table.unit[0] == "dollars":
        truth = true_dollars(made)
        parts["desirability"] = pd.DataFrame(
            {
                "estimate": [
                    np.corrcoef(table[c], truth)[0, 1] for c in ("estimate", "observed_part")
                ],
                "covered": [((table.lower <= truth) & (truth <= table.upper)).mean(), np.nan],
            },
            ["correlation", "correlation of the observed part"],
        )
    rows = pd.concat(parts, names=["kind", "name"]).reset_index().assign(design=design, seed=seed)
    rows["covered"] = 100 * rows.covered.astype(float)
    return rows[["design", "seed", "kind", "name", "truth", "estimate", "covered"]]


def summarise(table):
    """For a warning, the column `covered` is how often it was given."""
    for design, rows in table.groupby("design", sort=False):
        summary = rows.groupby(["kind", "name"], sort=False).agg(
            truth=("truth", "first"),
            median=("estimate", "median"),
            sd=("estimate", "std"),
            covered=("covered", "mean"),
        )
        print(f"\n{design}: {rows.seed.nunique()} data sets\n{summary.round(3).to_string()}")


def laplace_error(seeds):
    """How far the exact likelihood would move the effects' spread, in the design with few seats.

    To first order the move is the covariance times the gradient of the exact log likelihood.
    """
    moves = []
    for seed in range(1, seeds + 1):
        made = DESIGNS["1 to 3 seats"](seed)
        result = by_hand.fit(made)
        free = result.parameters.query("status == 'estimated'").estimate
        choices = by_hand.choice_sets(made.residents, made.programs)
        terms, step = by_hand.usual_terms(made.residents, made.programs), 0.01
        along = step * result.covariance.loc[free.index, SPREAD]
        ahead, behind = (
            by_hand.integrated_log_likelihood(terms @ at[:-1], *choices, at[-1], 40000)
            for at in ((free + along).to_numpy(), (free - along).to_numpy())
        )
        moves.append((ahead - behind) / (2 * step))
    print(f"{np.mean(moves):+.3f}, with a standard error of {np.std(moves) / np.sqrt(seeds):.3f}")


def spain():
    made = economy(0, programs=3000, seats=(1, 5), filled=1.0, distance=True)
    began = time.process_time()
    result = Problem(made.residents, made.programs, Spec(**made.spec)).fit(serial=True)
    print(result.parameters.assign(truth=pd.Series(made.truth)), result.warnings)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.process_time() - began:.0f} s of one core, and {gigabytes:.1f} GB at the peak")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="seeds 1 to this")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--csv", type=Path, default=Path("runs/priority.csv"))
    parser.add_argument("--spain", action="store_true", help="time one market of Spain's size")
    parser.add_argument("--laplace", action="store_true", help="measure the approximation's bias")
    arguments = parser.parse_args()
    if arguments.spain:
        return spain()
    if arguments.laplace:
        return laplace_error(arguments.seeds)
    path = arguments.csv
    path.parent.mkdir(parents=True, exist_ok=True)
    done = set(map(tuple, pd.read_csv(path)[["design", "seed"]].values)) if path.exists() else set()
    for design in arguments.designs:
        for seed in range(1, arguments.seeds + 1):
            if (design, seed) not in done:
                rows = one_data_set(design, seed)
                rows.to_csv(path, mode="a", header=not path.exists(), index=False)
    summarise(pd.read_csv(path))


if __name__ == "__main__":
    main()
