"""How often nominal 95% intervals hold the truth, over synthetic data sets.

Each data set is the small example, which has a random coefficient, with endogenous salary unless
--exogenous is given. One search serves all recipes: the first step with either bootstrap, and then
the second step. Rows are appended to --csv, so a study can be shared out, stopped and carried on.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.estimation import (
    estimate_tables,
    final_evaluation,
    reweight,
)
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start, mirrored
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import resampled_variance
from medmatch_dist.match.example import make_example
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool

NORMAL = 1.959964


def rows(estimator, estimates, truth):
    """Human capital, willingness to pay and the overidentification test."""
    tables, _ = estimate_tables(estimator, estimates)
    truth = pd.Series(truth)
    levels = tables["parameters"].set_index("name").assign(truth=truth, kind="human capital")
    dollars = estimator.sections.spec.salary_unit * truth / truth["utility:salary"]
    parts = [levels[levels.index.str.startswith("human")].drop(columns="status")]
    # Where salary's coefficient is not positive there is no interval, which counts as a miss.
    names = [n for n in truth.index if not n.startswith("human") and n != "utility:salary"]
    paid = tables.get("willingness_to_pay", pd.DataFrame({"name": names})).set_index("name")
    paid = paid.drop(columns="relative_to", errors="ignore")
    parts.append(paid.assign(truth=dollars, kind="willingness to pay"))
    p_value = tables["overidentification"].p_value[0]
    return pd.concat(parts).reset_index().assign(overidentification=p_value)


def one_data_set(seed, draws, endogenous):
    """The steps of `estimation.estimate`, with the standard errors taken after each."""
    example = make_example("small", seed, endogenous)
    settings = Estimate(draws=draws)
    model = Problem(
        example.residents,
        example.programs,
        Spec(**example.spec),
        estimate=settings,
        prepare=example.prepare,
        seed=seed,
    )._model
    design, estimator = model.design, model.estimator
    pool = SerialPool({market.name: market for market in design.markets})
    simulator = Simulator(design.markets, model.estimator.moments, pool, seed)
    start = data_start(design, estimator.variation, estimator.space)
    criterion = Criterion(simulator, start, None, lambda _: None)
    starts = [start, mirrored(design, estimator.space, start)]
    search = Search(criterion, estimator.space, settings)

    found = search.minimize(search.recipe(), starts)
    first, _ = final_evaluation(estimator, criterion, found)
    variance = resampled_variance(simulator, design.first_stage, first.values, settings.replicates)
    variance += first.inference.variances.simulation
    paper = replace(first, inference=replace(first.inference, variance=variance))
    reweight(estimator, simulator, found.values)
    found = search.minimize(search.second_step(), [found.values])
    second, _ = final_evaluation(estimator, criterion, found)
    recipes = {"paper": paper, "one step": first, "two step": second}
    return pd.concat(
        rows(estimator, estimates, example.truth).assign(recipe=recipe, seed=seed)
        for recipe, estimates in recipes.items()
    )


def summarise(table):
    """The paper's recipe gives symmetric intervals. Ours are Fieller's for willingness to pay."""
    symmetric = (table.estimate - table.truth).abs() < NORMAL * table.std_error
    fieller = (table.lower <= table.truth) & (table.truth <= table.upper)
    is_symmetric = (table.recipe == "paper") | (table.kind == "human capital")
    table = table.assign(
        covered=100.0 * np.where(is_symmetric, symmetric, fieller),
        symmetric=100.0 * symmetric,
        width=np.where(is_symmetric, 2 * NORMAL * table.std_error, table.upper - table.lower),
        error=(table.estimate - table.truth).abs(),
    )
    print(f"{table.seed.nunique()} data sets")
    for title, values, how, keys in [
        ("Coverage, %", "covered", "mean", ["kind", "name"]),
        ("Coverage, %", "covered", "mean", ["kind"]),
        ("Coverage of estimate +- 1.96 standard errors, %", "symmetric", "mean", ["kind"]),
        ("Median width", "width", "median", ["kind", "name"]),
        ("Median absolute error", "error", "median", ["kind", "name"]),
    ]:
        print(f"\n{title}\n{table.pivot_table(values, keys, 'recipe', how).round(3).to_string()}")
    tests = table.groupby(["recipe", "seed"]).overidentification.first() < 0.05
    print(f"\nOveridentification test, % rejected at 5%\n{100 * tests.groupby('recipe').mean()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="seeds 1 to this")
    parser.add_argument("--draws", type=int, default=100)
    parser.add_argument("--exogenous", action="store_true")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "OF"))
    parser.add_argument("--csv", type=Path, default=Path("runs/coverage.csv"))
    arguments = parser.parse_args()
    path, (part, parts) = arguments.csv, arguments.part
    path.parent.mkdir(parents=True, exist_ok=True)
    done = set(pd.read_csv(path).seed) if path.exists() else set()
    columns = "seed recipe kind name truth estimate std_error lower upper overidentification"
    for seed in range(1, arguments.seeds + 1):
        if seed % parts == part and seed not in done:
            with threadpool_limits(1):
                table = one_data_set(seed, arguments.draws, not arguments.exogenous)
            table = table.reindex(columns=columns.split())
            table.to_csv(path, mode="a", header=not path.exists(), index=False)
    summarise(pd.read_csv(path))


if __name__ == "__main__":
    main()
