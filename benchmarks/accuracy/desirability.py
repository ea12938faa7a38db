"""How well the table `desirability` predicts the true common utility, under simulated moments.

Each data set has two synthetic markets of 120 programs. By default the table is made at the true
parameters, which tests the prediction alone. With --estimate it comes from a whole estimate.
benchmarks/accuracy/priority.py measures the same with an observed order.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.estimators.desirability import with_desirability
from medmatch_dist.runtime.pool import SerialPool
from tests.match.known_utility import economy, true_dollars

DESIGNS = {
    "paper's model": {"scale": 0.0},
    "1 to 3 seats": {"scale": 0.0, "seats": (1, 3)},
    "small unobservable": {"scale": 0.0, "spread": 0.15},
    "tastes": {"scale": 0.5},
    "tastes, distance and outside option": {"scale": 0.5, "distance": True, "outside": True},
}


def at_true_parameters(problem, truth):
    model, result = problem._model, problem._session.given_result(truth)
    pool = SerialPool(model.estimator.held_markets())
    return with_desirability(model.estimator, replace(result, diagnostics={}), pool, lambda _: None)


def one_data_set(design, seed, is_estimated):
    made = economy(seed, priority=False, markets=2, **DESIGNS[design])
    settings = Estimate(draws=100, replicates=300)
    spec = Spec(**made.spec)
    problem = Problem(made.residents, made.programs, spec, estimate=settings, seed=seed)
    result = problem.fit(serial=True) if is_estimated else at_true_parameters(problem, made.truth)
    table, truth = result.tables["desirability"], true_dollars(made)
    covered = 100 * ((table.lower <= truth) & (truth <= table.upper))
    return {
        "design": design,
        "covered": covered.mean(),
        "covered, small": covered[made.programs.capacity <= made.programs.capacity.median()].mean(),
        "covered, top tenth": covered[table["rank"] <= 12].mean(),
        "covered, with empty seats": covered[table.residents < made.programs.capacity].mean(),
        "correlation": np.corrcoef(table.estimate, truth)[0, 1],
        "of the observed part": np.corrcoef(table.observed_part, truth)[0, 1],
        "error": np.sqrt(np.mean((table.estimate - truth) ** 2)),
        "std_error": np.sqrt(np.mean(table.std_error**2)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=50, help="seeds 1 to this")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--estimate", action="store_true")
    arguments = parser.parse_args()
    rows = pd.DataFrame(
        one_data_set(design, seed, arguments.estimate)
        for design in arguments.designs
        for seed in range(1, arguments.seeds + 1)
    )
    by_design = rows.groupby("design", sort=False)
    summary = by_design.mean().assign(**{"covered, worst data set": by_design.covered.min()})
    print(summary.T.round(3).to_string())


if __name__ == "__main__":
    main()
