"""How often each kind of 95% interval holds the truth, over synthetic access data.

The data are draws of the small example or, with --overdispersed, of markets with shocks.
"""

import argparse

import numpy as np
import pandas as pd

from benchmarks.accuracy.access_shocks import SHOCKS, SPEC, TRUTH, shocked_tables
from medmatch_dist.access import Estimate, Problem, Spec
from medmatch_dist.access.estimation.two_way import CORRECTIONS, at_least, cluster_effects
from medmatch_dist.access.example import make_example
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.runtime.pool import SerialPool


def one_data_set(seed):
    example = make_example("small", seed)
    spec, settings = Spec(**example.sections["spec"]), Estimate(starts=3)
    result = Problem(**example.tables, spec=spec, estimate=settings, seed=seed).fit(serial=True)
    error = result.parameters.estimate - pd.Series(example.truth)
    return result.tables["standard_errors"].set_index("name").rdiv(error, axis=0), result.warnings


def example_study(seeds):
    found = [one_data_set(seed) for seed in seeds]
    z = pd.concat([errors for errors, _ in found])
    covered = (100.0 * (z.abs() < 1.959964)).groupby("name", sort=False).mean()
    print(f"Coverage, %\n{covered.to_string()}\n{covered.agg(['mean', 'min', 'max']).round(1)}")
    print(f"Root mean square of error over standard error\n{((z**2).mean() ** 0.5).round(2)}")
    print(f"{sum(bool(warnings) for _, warnings in found)} of {len(found)} runs gave a warning")


def candidates(seed, shocks, **sizes):
    """The estimate's errors, the standard errors of each candidate, and the result."""
    settings = Estimate(starts=3, standard_errors="two_way")
    tables = shocked_tables(seed, shocks, **sizes)
    problem = Problem(**tables, spec=SPEC, estimate=settings, seed=seed)
    result, model = problem.fit(serial=True), problem._model
    point = result.parameters.estimate.to_numpy()
    fits = [Likelihood(Sides.of(market), Counts.of(market), point) for market in model.estimated]
    inverse = np.linalg.inv(sum(fit.information for fit in fits))
    sandwich = inverse @ sum(fit.score_variance for fit in fits) @ inverse
    parts = [
        part
        for fit in fits
        for part in zip(fit.match_influence, fit.scatter.residuals, strict=True)
    ]
    by_pair = (
        inverse @ sum(influence.outer_products(each**2) for influence, each in parts) @ inverse
    )

    def both_ways(corrections):
        pool = SerialPool({})
        pool.add_markets(model.markets)
        effects = cluster_effects(model, point, inverse, pool, lambda _: None, corrections)
        return sum(side.T @ side for side in effects)

    others = {
        "sandwich times dispersion": sandwich * result.diagnostics["dispersion"],
        "clustered by pair": by_pair,
        "two-way, uncorrected": at_least(both_ways(0), sandwich),
        "two-way, less the pairs": at_least(both_ways(CORRECTIONS) - by_pair, sandwich),
    }
    own = result.tables["standard_errors"].set_index("name")
    errors = own[["sandwich"]].assign(**{k: np.diag(v) ** 0.5 for k, v in others.items()})
    errors["two_way"] = own["two_way"]
    return result.parameters.estimate - pd.Series(TRUTH), errors, result


def overdispersed_study(seeds):
    designs = {shocks: {"shocks": shocks} for shocks in SHOCKS}
    designs["panel"] = {"shocks": "all three", "types": 40, "physicians": 12, "years": 3}
    truth, centre, widths, runs = {}, {}, {}, {}
    for name, design in designs.items():
        misses, errors, results = zip(*(candidates(seed, **design) for seed in seeds), strict=True)
        miss, errors = pd.concat(misses), pd.concat(errors)
        z = errors.rdiv(miss, axis=0)
        centred = errors.rdiv(miss - miss.groupby(level=0).transform("mean"), axis=0)
        truth[name], centre[name] = (100 * (each.abs() < 1.959964).mean() for each in (z, centred))
        widths[name] = (centred**2).mean() ** 0.5
        runs[name] = {
            "overdispersion": sum(result.diagnostics["overdispersed"] for result in results),
            "a rival maximum": sum(
                any(w.code == "access-rival-maximum" for w in each.warnings) for each in results
            ),
        }
    for title, columns, digits in [
        ("Coverage of the truth, %", truth, 1),
        (
            "Coverage of the mean estimate, which leaves out the bias that shocks cause, %",
            centre,
            1,
        ),
        ("Root mean square of the distance from that mean over the standard error", widths, 2),
        (f"Runs, of {len(seeds)}, that warn of", runs, 0),
    ]:
        print(title, pd.DataFrame(columns).round(digits).to_string(), sep="\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200, help="seeds 1 to this")
    parser.add_argument("--overdispersed", action="store_true", help="use the markets with shocks")
    arguments = parser.parse_args()
    study = overdispersed_study if arguments.overdispersed else example_study
    study(range(1, arguments.seeds + 1))


if __name__ == "__main__":
    main()
