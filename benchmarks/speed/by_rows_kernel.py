"""The paper-size model with idiosyncratic tastes and a distance term: its kernel, or a whole run.

The kernel is timed with all its moments, on one core, against a plain loop that was written for
this one specification. Both get the same ready-made draws. With --whole, a default estimate of this
model is timed on two workers, beside one of the paper's own model.
"""

import argparse
import tempfile
from pathlib import Path

import numba
import numpy as np
from threadpoolctl import threadpool_limits

import medmatch_dist as mm
from benchmarks.speed.timing import compare, report
from benchmarks.speed.whole_run import watched
from medmatch_dist.job.example import write_example
from medmatch_dist.match.model.shards import BLOCK, draw_unobserved, simulate
from medmatch_dist.match.model.unobservables import GUMBEL_TASTES
from medmatch_dist.match.moments.sums import total_moments
from tests.match.reference import human_capital, plain_totals

FEATURES = ["idiosyncratic_tastes", "distance"]
FLOOR, MOST_TIME, MOST_BYTES = 6, 3, 4e9


@numba.njit
def plain_match(merit, common, weights, values, own_keys, keys, apart, home, table, offsets, seats):
    """Each resident scans every open program, for four slopes, two same() terms and a distance."""
    seats, assignment = seats.copy(), np.full(len(merit), -1)
    for i in np.argsort(-merit):
        a, b, c, d, school, birth, far, spread = weights[i]
        distances, tastes = apart[home[i]], table[offsets[i] :]
        own_school, own_birth = own_keys[i]
        best, best_utility = -1, -np.inf
        for j in range(len(seats)):
            if seats[j] == 0:
                continue
            utility = common[j] + a * values[j, 0] + b * values[j, 1] + c * values[j, 2]
            utility += d * values[j, 3] + far * distances[j] + spread * tastes[j]
            if keys[j, 0] == own_school:
                utility += school
            if keys[j, 1] == own_birth:
                utility += birth
            if utility > best_utility:
                best, best_utility = j, utility
        assignment[i] = best
        seats[best] -= 1
    return assignment


def plain(market, point, unobserved):
    layout = market.layout
    parameters, terms = layout.split(point), layout.channel_terms
    assert [len(terms), *map(len, layout.counts)] == [7, 4, 2, 0]
    pair = market.pairs[terms[6]]
    common = (parameters.utility * layout.is_common) @ market.program_values
    means = (parameters.utility * (1 - layout.is_common))[terms, None] * market.resident_values[
        terms
    ]
    means = np.vstack([means, np.full(market.residents, parameters.idiosyncratic_sd)]).T
    fixed = [
        np.ascontiguousarray(array)
        for array in (
            market.program_values[terms[:4]].T,
            market.resident_keys[terms[4:6]].T,
            market.program_keys[terms[4:6]].T,
            pair.table[:, pair.program_location],
        )
    ]
    matches = []
    for draw in range(BLOCK):
        weights = means.copy()
        weights[:, layout.channel[layout.random_terms]] += (
            parameters.taste_sd * unobserved.coefficients[draw].T
        )
        merit, quality = (
            human_capital(market, point, unobserved, draw),
            common + unobserved.quality[draw],
        )
        rest = pair.resident_location, GUMBEL_TASTES.table, unobserved.tastes[draw], market.capacity
        matches.append(plain_match(merit, quality, weights, *fixed, *rest))
        plain_totals(market, matches[-1])  # the paper's moments alone, which favours the plain loop
    return np.array(matches)


def tuned(market, point, unobserved):
    matches = simulate(market, point, unobserved)
    total_moments(market, matches)
    return matches


def kernel(folder):
    job, truth = write_example(folder, "paper", 0, features=FEATURES)
    problem, rng = mm.load_job(job).problem, np.random.default_rng(0)
    point = np.array([truth[name] for name in problem.parameter_names])
    work = [(m, point, draw_unobserved(m, rng, BLOCK)) for m in problem._model.design.markets]
    same = np.concatenate([(tuned(*item) == plain(*item)).all(axis=1) for item in work])
    print(f"Identical matches in {same.sum()} of {len(same)} draws")
    with threadpool_limits(1):
        found = compare(
            lambda: [plain(*item) for item in work], lambda: [tuned(*item) for item in work], 7
        )
    return report(f"{len(same)} matches, plain and tuned", found, FLOOR)


def whole(folder):
    seconds = {}
    for name, features in ("extended", FEATURES), ("paper", []):
        job, truth = write_example(folder / name, "paper", 0, features=features)
        spent, peak = watched(job, folder / name / "out")
        result, seconds[name] = mm.load(folder / name / "out"), (spent.sum(), peak)
        paid = result.tables["willingness_to_pay"].drop(columns="relative_to")
        paid["truth"] = 10000 * paid["name"].map(truth) / truth["utility:salary"]
        print(
            f"{name}\n{spent.round(1).to_string()}\nIn all {spent.sum():.0f} s, {peak / 1e9:.2f} GB"
        )
        print(paid.round().to_string(), result.work, *result.warnings, sep="\n", flush=True)
    ratio = seconds["extended"][0] / seconds["paper"][0]
    print(f"It takes {ratio:.2f} times as long as the paper's model")
    return ratio <= MOST_TIME and seconds["extended"][1] < MOST_BYTES


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--whole", action="store_true")
    run = whole if parser.parse_args().whole else kernel
    with tempfile.TemporaryDirectory() as folder:
        if not run(Path(folder)):
            raise SystemExit("A target was missed.")


if __name__ == "__main__":
    main()
