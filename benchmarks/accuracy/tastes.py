"""Coverage of willingness to pay beyond the paper's model, and the test for idiosyncratic tastes.

The synthetic markets are those of `tests/match/extended.py`. Each design is estimated on one data
set for each seed, and its rows are appended to --csv, so a study can be shared out, stopped and
carried on. `benchmarks/accuracy/priority.py` does the same for an observed order of choice.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Moments, Problem, Spec
from medmatch_dist.match.example import make_example
from tests.codes import having
from tests.match.extended import Economy, economy

SMALLER = {"markets": 2, "programs": 120}
DESIGNS = {
    "same": {"scale": 0.5},
    "distance": {"scale": 0.5, "distance": True, **SMALLER},
    "zero": {"scale": 0.0, **SMALLER},
    "outside": {"scale": 0.5, "outside": True, **SMALLER},
    "small": {"scale": 0.15},
    "full": {"scale": 0.5, "filled": 1.0},
    "normal": {"scale": 0.5, "wrong": "normal tastes"},
    "skewed": {"scale": 0.5, "wrong": "skewed merit"},
    "instrument": ["idiosyncratic_tastes"],  # the small example, with endogenous salary
    # The rest leave the tastes out of the specification, and record the test for them.
    "test-power": {"scale": 0.5},
    "test-size": {"scale": 0.0},
    "test-skewed": {"scale": 0.0, "wrong": "skewed merit"},
    "test-example": [],  # the small example, with its random coefficient, groups and instrument
}
PUBLISHED = ["same", "distance", "zero", "outside", "test-power", "test-size"]
ADVISE_TASTES = "match-omitted-tastes", "match-pattern-needs-tastes", "match-unbounded-term"
COLUMNS = "design seed name truth estimate std_error lower upper p_value warned"


def one_data_set(design, seed, draws):
    is_test, prepare = design.startswith("test"), ()
    if isinstance(DESIGNS[design], list):
        example = make_example("small", seed, endogenous=True, features=DESIGNS[design])
        made, prepare = Economy(*example[:4]), example.prepare
    else:
        made = economy(seed, **DESIGNS[design])
    # The test is the same with or without standard errors, which are most of a run's time.
    # The genetic algorithm only offers more starts, and would be a third of the time at 60 draws.
    settings = Estimate(draws=draws, generations=0, standard_errors=not is_test)
    spec = Spec(**made.spec | {"idiosyncratic_tastes": not is_test})
    moments = Moments(weight_replicates=2000)
    keywords = {"moments": moments, "estimate": settings, "prepare": prepare, "seed": seed}
    result = Problem(made.residents, made.programs, spec, **keywords).fit(serial=True)
    # Where salary's coefficient is not positive there is no interval, which counts as a miss.
    paid = result.tables.get("willingness_to_pay", pd.DataFrame({"name": list(made.dollars)}))
    test = result.tables["idiosyncratic_test" if is_test else "overidentification"]
    return paid.assign(
        design=design,
        seed=seed,
        truth=paid["name"].map(made.dollars),
        p_value=test["p_value"][0],
        warned=any(having(code, result.warnings) for code in ADVISE_TASTES),
    )


def summarise(table):
    error = table.estimate - table.truth
    table = table.assign(
        covered=100.0 * table.truth.between(table.lower, table.upper),
        symmetric=100.0 * (error.abs() <= 1.959964 * table.std_error),
        error=error,
    )
    is_test = table.design.str.startswith("test")
    summary = table.groupby(["design", "name"]).agg(
        data_sets=("seed", "size"),
        truth=("truth", "first"),
        covered=("covered", "mean"),
        symmetric=("symmetric", "mean"),
        bias=("error", "mean"),
        rms_error=("error", lambda errors: np.sqrt(np.mean(errors**2))),
        median_std_error=("std_error", "median"),
    )
    summary.loc[summary.index.get_level_values(0).str.startswith("test"), "covered":"symmetric"] = (
        None
    )
    print(summary.round(1).to_string())
    print("\nCoverage of all rows, %\n", table[~is_test].groupby("design").covered.mean().round(1))
    runs = table.drop_duplicates(["design", "seed"])
    tests = runs.assign(below_5=runs.p_value < 0.05).groupby("design")[["warned", "below_5"]]
    print("\nWarned of the tastes, and p below 0.05 in that test or else in the test of fit, %")
    print((100 * tests.mean()).round(1).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=PUBLISHED)
    parser.add_argument("--seeds", type=int, default=100, help="seeds 1 to this")
    parser.add_argument("--draws", type=int, default=60)
    parser.add_argument("--part", type=int, nargs=2, default=(0, 1), metavar=("K", "OF"))
    parser.add_argument("--csv", type=Path, default=Path("runs/tastes.csv"))
    arguments = parser.parse_args()
    path, (part, parts) = arguments.csv, arguments.part
    path.parent.mkdir(parents=True, exist_ok=True)
    for seed in range(1, arguments.seeds + 1):
        for design in arguments.designs if seed % parts == part else ():
            done = pd.read_csv(path) if path.exists() else pd.DataFrame(columns=COLUMNS.split())
            if not ((done.design == design) & (done.seed == seed)).any():
                table = one_data_set(design, seed, arguments.draws).reindex(columns=done.columns)
                table.to_csv(path, mode="a", header=not path.exists(), index=False)
    summarise(pd.read_csv(path))


if __name__ == "__main__":
    main()
