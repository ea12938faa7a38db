"""How often nominal 95% intervals hold the truth, over data sets of the small example.

Salary is endogenous, and is estimated with its instrument, except in the last three designs. Rows
are appended to --csv, so a study can be shared out, stopped and carried on. The default design also
makes the overidentification test at the true parameters, where no estimate can affect it.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.recovery import NORMAL, errors
from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Rounds
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.example import make_example
from medmatch_dist.match.example.matches import true_match
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.stats.overidentification import overidentification

SALARY, SPREAD = "utility:salary", "taste_sd:log(beds)"
DESIGNS = "default", "one-step", "paper", "zero-spread", "fixed", "bounded"
COLUMNS = "design seed kind name truth estimate std_error lower upper statistic df p_value at_truth"


def settings(design, truth):
    """`fixed` sets the scale of utility, and `bounded` allows salary a fifth more than is true."""
    return {
        "one-step": Estimate(two_step=False),
        "paper": Estimate(bootstrap="paper"),
        "fixed": Estimate(fixed={SALARY: truth[SALARY]}),
        "bounded": Estimate(bounds={SALARY: (0.0, 1.2 * truth[SALARY])}),
    }.get(design, Estimate())


def without_spread(example, seed):
    """The same residents and programs, matched again with no random coefficient."""
    rng, truth = np.random.default_rng(seed), example.truth | {SPREAD: 0.0}
    residents = example.residents.copy()
    for market, programs in example.programs.groupby("market"):
        rows = residents.market == market
        match, _ = true_match(
            rng, residents[rows], programs, truth, rng.standard_normal(len(programs))
        )
        residents.loc[rows, "program"] = programs.program.to_numpy()[match]
    return example._replace(residents=residents, truth=truth)


def p_value_at_the_truth(problem, truth, count=1000):
    """Hotelling's p-value, with the gap, its variance and the Jacobian all at the truth."""
    estimator = problem._model.estimator
    design, moments = estimator.design, estimator.moments
    simulator = Simulator(design.markets, moments, SerialPool(estimator.held_markets()), 0)
    point = np.array([truth[name] for name in problem.parameter_names])
    rounds = Rounds(simulator, lambda _: Separation.none(len(point)))
    jacobian = rounds.move_to(estimator.space, point).slopes.jacobian
    data_sets = redrawn_moments(simulator, design.first_stage, point, count, "at the truth")
    gaps = (data_sets - moments.observed) @ moments.whitener.T
    variance = np.cov(gaps.T) * (1 + 1 / count)
    return overidentification(gaps.mean(axis=0), jacobian, variance, count).p_value


def one_data_set(design, seed):
    example = make_example("small", seed, endogenous=design in DESIGNS[:3])
    if design == "zero-spread":
        example = without_spread(example, seed)
    keywords = {"estimate": settings(design, example.truth), "prepare": example.prepare}
    spec = Spec(**example.spec)
    problem = Problem(example.residents, example.programs, spec, seed=seed, **keywords)
    result = problem.fit(serial=True)
    table = errors(result, example.truth).query("kind in ['human capital', 'willingness_to_pay']")
    return table.assign(
        design=design,
        seed=seed,
        at_truth=p_value_at_the_truth(problem, example.truth) if design == "default" else np.nan,
        warnings=" ".join(warning.code for warning in result.warnings),
        **result.tables["overidentification"].iloc[0],
    )


def summarise(table):
    """The paper's recipe has symmetric intervals. One that is missing counts as a miss."""
    symmetric = (table.estimate - table.truth).abs() < NORMAL * table.std_error
    is_symmetric = (table.design == "paper") | (table.kind == "human capital")
    table = table.assign(
        covered=100.0
        * np.where(is_symmetric, symmetric, table.truth.between(table.lower, table.upper)),
        width=np.where(is_symmetric, 2 * NORMAL * table.std_error, table.upper - table.lower),
        error=(table.estimate - table.truth).abs(),
    )
    for title, values, how, keys in [
        ("Coverage, %", "covered", "mean", ["kind", "name"]),
        ("Coverage, %", "covered", "mean", ["kind"]),
        ("Median width", "width", "median", ["kind", "name"]),
        ("Median absolute error", "error", "median", ["kind", "name"]),
    ]:
        print(f"\n{title}\n{table.pivot_table(values, keys, 'design', how).round(2).to_string()}")
    runs = table.drop_duplicates(["design", "seed"])
    tests = runs.assign(hundred=(runs.seed - 1) // 100, data_sets=1, rejected=runs.p_value < 0.05)
    tests["at_the_truth"] = tests.at_truth < 0.05
    counts = tests.groupby(["design", "hundred"])[["data_sets", "rejected", "at_the_truth"]].sum()
    print(f"\nThe overidentification test at 5%, in each hundred seeds\n{counts.to_string()}")
    warned = runs.assign(code=runs.warnings.fillna("").str.split()).explode("code")
    print(f"\nWarnings\n{warned.groupby(['design', 'code']).size().to_string()}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS[:1])
    parser.add_argument("--seeds", type=int, default=300, help="seeds 1 to this")
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "OF"))
    parser.add_argument("--csv", type=Path, default=Path("runs/coverage.csv"))
    arguments = parser.parse_args()
    path, (part, parts), columns = arguments.csv, arguments.part, [*COLUMNS.split(), "warnings"]
    path.parent.mkdir(parents=True, exist_ok=True)
    saved = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=columns)
    done = set(zip(saved.design, saved.seed, strict=True))
    for seed in range(1, arguments.seeds + 1):
        for design in arguments.designs:
            if seed % parts == part and (design, seed) not in done:
                with threadpool_limits(1):
                    table = one_data_set(design, seed).reindex(columns=columns)
                table.to_csv(path, mode="a", header=not path.exists(), index=False)
    summarise(pd.read_csv(path))


if __name__ == "__main__":
    main()
