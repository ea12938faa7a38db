"""How often the intervals of `spec.priority` hold the truth, over synthetic data sets.

The design "four markets" is that of tests/match/extended.py. The next have one market of 80
programs, or of 120 with few seats, and each changes one thing. Those of SPARSE have eight markets
of 100 programs. Rows are appended to --csv, so a study can be stopped and carried on.
"""

import argparse
import resource
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.inference.spreads import decoded_sd
from tests.codes import having
from tests.match import extended
from tests.match.known_utility import SPREAD, economy, true_dollars
from tests.match.likelihood import by_hand, exact

small = partial(economy, programs=80)


def without_capacity(seed):
    """A fifth of the seats stay empty, but capacity is taken to be the number who chose."""
    made = small(seed, filled=0.8)
    return made._replace(programs=made.programs.drop(columns="capacity"))


eight = partial(economy, markets=8, programs=100)
SPARSE = {
    "80% empty": partial(eight, seats=(10, 10), filled=0.08, spread=3.0),
    "80% empty, small spread": partial(eight, seats=(2, 6), filled=0.08, spread=0.5),
    "80% empty, large spread": partial(eight, seats=(10, 10), filled=0.1, spread=6.0),
    "80% empty, one seat": partial(eight, seats=(1, 1), filled=0.2, spread=1.5),
    "90% empty": partial(eight, seats=(10, 10), filled=0.03, spread=3.0),
    "half empty": partial(eight, seats=(2, 6), filled=0.35, spread=2.0),
    "full, spread of 10": partial(eight, seats=(2, 6), spread=10.0),
    "outside option": partial(eight, seats=(2, 6), filled=0.25, spread=2.0),
    "sets of 10": partial(eight, seats=(2, 6), filled=0.08, spread=2.0),
    "sets of 5": partial(eight, seats=(2, 6), filled=0.6, spread=1.5),
    "sets of 3, one seat": partial(eight, seats=(1, 1), filled=1.0, spread=1.0),
}
CHOSEN_AGAIN = {
    "outside option": {"outside": 16.0},
    "sets of 10": {"options": 10},
    "sets of 5": {"options": 5},
    "sets of 3, one seat": {"options": 3},
}
DESIGNS = {
    "four markets": partial(extended.economy, scale=1.0, priority=True),
    "1 to 3 seats": partial(economy, seats=(1, 3)),
    "distance and outside option": partial(small, distance=True, outside=True),
    "instrument": partial(small, endogenous=True),
    "no program effects": partial(small, spread=0.0),
    "normal tastes": partial(small, normal=True),
    "no capacity": without_capacity,
    "plain logit": small,
    **SPARSE,
}
DOUBTS = {
    "order": ["order-reversed"],
    "misfit": ["order-does-not-fit"],
    "seats": ["order-seats-passed-over"],
    "search": ["order-not-converged"],
    "few options": ["order-few-options"],
    "range": ["order-common-ranking", "order-mostly-empty"],
}


def fitted(design, seed):
    """Return the data, their table of pairs if they have choice sets, and the result."""
    made, pairs = DESIGNS[design](seed), None
    if design in CHOSEN_AGAIN:
        made, pairs = by_hand.chosen_again(made, seed, **CHOSEN_AGAIN[design])
    fixed = by_hand.NO_EFFECTS if design == "plain logit" else {}
    return made, pairs, by_hand.fit(made, tables={"pairs": pairs}, fixed=fixed)


def share_empty(made):
    taken = made.residents[["market", "program"]].dropna().drop_duplicates()
    return 1 - len(taken) / len(made.programs)


def one_data_set(design, seed):
    made, _, result = fitted(design, seed)
    # Where salary's coefficient is not positive there is no interval, which counts as a miss.
    paid = result.tables.get("willingness_to_pay", pd.DataFrame(columns=["name", "lower", "upper"]))
    paid = paid.set_index("name").reindex(list(made.dollars)).assign(truth=pd.Series(made.dollars))
    paid["covered"] = (paid.lower <= paid.truth) & (paid.truth <= paid.upper)
    levels = result.parameters.assign(truth=pd.Series(made.truth)).query("status != 'fixed'")
    reach = 1.96 * levels.std_error
    if SPREAD in reach and levels.estimate[SPREAD] == 0 and "sampling" in result.diagnostics:
        factor = np.array(result.diagnostics["sampling"]["factor"])
        reach[SPREAD] = decoded_sd(1.96 * np.linalg.norm(factor[:, -1]))  # the warning's limit
    levels["covered"] = (levels.estimate - levels.truth).abs() < reach
    warned = [any(having(code, result.warnings) for code in codes) for codes in DOUBTS.values()]
    parts = {"dollars": paid, "level": levels}
    parts["warning"] = pd.DataFrame({"covered": warned}, list(DOUBTS))
    parts["programs"] = pd.DataFrame({"estimate": [share_empty(made)]}, ["share empty"])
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


def laplace_error(design, seed=1):
    """Compare one data set's results with annealed importance sampling at its estimate.

    To first order, the exact likelihood would move it by the covariance times its own gradient.
    """
    made, pairs, result = fitted(design, seed)
    free = result.parameters.query("status != 'fixed'")
    coefficients, spread = free.estimate.to_numpy()[:-1], free.estimate[SPREAD]
    markets = by_hand.problem(made, tables={"pairs": pairs})._model.design.markets
    gap, variance, scores, means, errors = result.log_likelihood, 0.0, 0.0, [], []
    for slot, market in enumerate(markets):
        terms, *choices = exact.arrays(made, market.name, pairs)
        sampled = exact.by_annealing(terms @ coefficients, *choices, spread, seed=slot)
        gap, variance = gap - sampled.value, variance + sampled.error**2
        scores += exact.scores(terms, coefficients, *choices, spread, sampled.effects)
        effects = np.vstack(sampled.effects)
        effects -= effects.mean(axis=1, keepdims=True)
        mean, error = by_hand.posterior(market, coefficients, spread)
        means += list((mean - effects.mean(axis=0)) / effects.std(axis=0))
        errors += list(error / effects.std(axis=0) - 1)
    moves = scores @ result.covariance.loc[free.index, free.index] / free.std_error
    worst, noise = moves.mean().abs().idxmax(), moves.sem()
    print(
        f"{design}, with {share_empty(made):.0%} empty and a spread of {spread:.2f}\n"
        f"  log likelihood less the exact one: {gap:+.2f} ({np.sqrt(variance):.2f})\n"
        f"  largest error of an estimate, in its standard errors: {-moves[worst].mean():+.2f} "
        f"({noise[worst]:.2f}), for {worst}\n"
        f"  errors of the effects' means, in their standard deviations: root mean square "
        f"{np.sqrt(np.mean(np.square(means))):.3f}, largest {np.abs(means).max():.2f}\n"
        f"  errors of those standard deviations: mean {np.mean(errors):+.1%}, "
        f"from {min(errors):+.0%} to {max(errors):+.0%}",
        flush=True,
    )


def spain():
    made = economy(0, programs=3000, seats=(1, 5), filled=1.0, distance=True)
    began = time.process_time()
    result = Problem(made.residents, made.programs, Spec(**made.spec)).fit(serial=True)
    print(result.parameters.assign(truth=pd.Series(made.truth)), result.warnings)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.process_time() - began:.0f} s of one core, and {gigabytes:.1f} GB at the peak")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="seeds 1 to this")
    parser.add_argument("--designs", nargs="+", choices=DESIGNS)
    parser.add_argument("--csv", type=Path, default=Path("runs/priority.csv"))
    parser.add_argument("--spain", action="store_true", help="time one market of Spain's size")
    parser.add_argument("--laplace", action="store_true", help="measure the approximation's error")
    arguments = parser.parse_args()
    if arguments.spain:
        return spain()
    if arguments.laplace:
        for design in arguments.designs or ["1 to 3 seats", *SPARSE]:
            laplace_error(design)
        return None
    path = arguments.csv
    path.parent.mkdir(parents=True, exist_ok=True)
    done = set(map(tuple, pd.read_csv(path)[["design", "seed"]].values)) if path.exists() else set()
    for seed in range(1, arguments.seeds + 1):
        for design in arguments.designs or DESIGNS:
            if (design, seed) not in done:
                rows = one_data_set(design, seed)
                rows.to_csv(path, mode="a", header=not path.exists(), index=False)
    summarise(pd.read_csv(path))


if __name__ == "__main__":
    main()
