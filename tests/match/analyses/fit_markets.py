"""Three synthetic markets that obey the model, or break it in a known way. The last is held out."""

import numpy as np
import pandas as pd

from medmatch_dist.match import Estimate, Moments, Problem, Spec, stable_match
from tests.codes import having

PROGRAMS = 60


def tables(seed, *, priority=False, tails=False, outside=False, wrong=None):
    """`wrong` is "closed" if rural programs take only the rural born, or "shifted" if the held-out
    market dislikes size."""
    rng, people, places = np.random.default_rng(seed), [], []

    def trait(count):
        return rng.lognormal(0, 1.2, count) / 2 if tails else rng.normal(size=count)

    for market in range(3):
        programs = pd.DataFrame({"market": market, "program": range(PROGRAMS)})
        programs["capacity"] = rng.integers(2, 10, PROGRAMS)
        programs["salary"], programs["size"] = rng.normal(size=PROGRAMS), trait(PROGRAMS)
        programs["rural"] = 1 * (programs.program % 5 == 0)
        count = int(0.75 * programs.capacity.sum())
        residents = pd.DataFrame({"market": market, "resident": range(count)})
        residents["score"], residents["born"] = trait(count), 1 * (rng.random(count) < 0.3)
        merit = residents.score.to_numpy() + rng.normal(size=count)
        residents["rank"] = np.argsort(np.argsort(-merit)) + 1
        size = -1.5 if wrong == "shifted" and market == 2 else 0.7
        common = programs.salary + size * programs["size"] + rng.normal(size=PROGRAMS)
        utility = common.to_numpy() + np.outer(residents.born, programs.rural)
        tastes = priority * rng.gumbel(size=(count, PROGRAMS + 1))
        utility += tastes[:, 1:]
        if wrong == "closed":
            utility -= 1000 * np.outer(1 - residents.born, programs.rural)
        capacity = programs.capacity.to_numpy()
        if outside:  # staying out is a last program with a seat for everyone
            utility = np.column_stack([utility, tastes[:, 0] + 1])
            capacity = np.append(capacity, count)
        match = pd.Series(stable_match(utility, merit, capacity), dtype="Int64")
        people.append(residents.assign(program=match.where(match < PROGRAMS)))
        places.append(programs)
    return pd.concat(people), pd.concat(places)


def problem(seed, *, errors=True, two_step=False, utility="salary + size + rural:born", **design):
    keys = {"priority": "rank"} if design.get("priority") else {"human_capital": "score"}
    keys |= {"outside_option": "1"} if design.get("outside") else {}
    settings = {"holdout": [2], "standard_errors": errors}
    if not design.get("priority"):
        settings |= {"draws": 30, "replicates": 150, "generations": 0, "two_step": two_step}
    return Problem(
        *tables(seed, **design),
        Spec(utility=utility, **keys),
        **({} if design.get("priority") else {"moments": Moments(weight_replicates=500)}),
        estimate=Estimate(**settings),
        seed=seed,
    )


def warned_samples(result):
    """The samples of which `fit` says that the model does not reproduce them."""
    found = having("match-not-reproduced", result.warnings)
    return [s for s in ("in sample", "held out") if any(f"({s})" in w for w in found)]
