"""How often the match model's default intervals hold the truth when the same programs recur.

The designs are those of tests/match/panel.py, by simulated moments and, with "order:" before the
name, by the likelihood. Those "with []" set `shared_quality = []`, as the paper would have it.
"""

import numpy as np
import pandas as pd

from benchmarks.accuracy import studies
from medmatch_dist.match import Problem, Spec, competitive_equilibrium
from tests.match import panel
from tests.match.known_utility import true_dollars
from tests.match.reference import serial_dictatorship

ECONOMIES = {
    "0.9": {},
    "0.5": {"lasting": 0.5},
    "none": {"lasting": 0.0},
    "fading": {"lasting": 0.0, "fading": 0.8},
    "area": {"lasting": 0.45, "by_area": 0.45},
    "turnover": {"replaced": 0.2},
    "instrument": {"instrument": True},
    "none, with []": {"lasting": 0.0},
    "0.9, with []": {},
    "hospital": {"lasting": 0.3, "by_hospital": 0.5},
    "pay follows quality": {"pay_follows": 0.5, "pay_lasts": 0.7},
    "with its mean": {"pay_follows": 0.5, "pay_lasts": 0.7},
}
KEYS = {
    "none, with []": {"shared_quality": []},
    "0.9, with []": {"shared_quality": []},
    "hospital": {"shared_quality": ["program", "hospital"]},
    "with its mean": {"utility": "pay + mean_over_years(pay) + size + same(area, home)"},
}
DESIGNS = [*ECONOMIES, *(f"order:{name}" for name in ECONOMIES)]
SUBSIDY, SMALL = 5000, -0.5


def true_shares(economy):
    """Fading quality has no one share, and pay's mean takes up a part of lasting quality."""
    if "fading" in economy or "pay_follows" in economy:
        return {}
    shares = {"program": economy.get("lasting", 0.9), "area": economy.get("by_area", 0.0)}
    if "by_hospital" in economy:
        return {"program": shares["program"], "hospital": economy["by_hospital"]}
    return shares


def what_happens(made):
    """Mean tuition, and the matches that a subsidy adds, with these data's unobservables."""
    tuitions, added = [], 0
    for year, programs in made.programs.groupby("market"):
        residents, seats = made.residents[made.residents.market == year], programs.capacity.values
        at_home = np.equal.outer(residents.home.values, programs.area.values)
        utility, order = (
            programs.common.values + 1.5 * at_home,
            np.argsort(residents["rank"].values),
        )
        is_small = programs["size"].values < SMALL
        for sign, subsidy in (-1, 0), (1, 2 * SUBSIDY / 10000):
            match = serial_dictatorship(utility + subsidy * is_small, order, seats)
            added += sign * is_small[match].sum()
        surplus = 5000 * (utility - 2 * programs.pay.values)
        found = competitive_equilibrium(surplus - surplus.min() + 1, seats)
        tuitions += list(found.tuition[found.assignment])
    return {"mean tuition": np.mean(tuitions), "added matches": added}


def drawn_again(made, seed):
    """The same residents and programs with new unobservables, of which nine tenths last."""
    rng, (residents, programs) = np.random.default_rng([seed, 1]), made[:2]
    lasting = rng.normal(size=len(programs))[pd.factorize(programs.program)[0]]
    xi = np.sqrt(0.9) * lasting + np.sqrt(0.1) * rng.normal(size=len(programs))
    rank = 0.7 * residents.x2 - 0.9 * residents.x1 - rng.normal(size=len(residents))
    common = 2 * programs.pay + programs["size"] + xi
    return made._replace(
        residents=residents.assign(rank=rank), programs=programs.assign(common=common)
    )


def analyses(problem, result, made, seed):
    """The intervals are for a new draw of the unobservables. The data's own are shown too."""
    where = f"size < {SMALL}"
    result = problem.analyze("tuition", result, serial=True)
    keys = {"where": where, "subsidy": SUBSIDY, "partial": False}
    tables = problem.analyze("policy", result, serial=True, **keys).tables
    rows = [
        tables["tuition"].query("equilibrium == 'worker-optimal' and statistic == 'mean'"),
        tables["policy"].query("equilibrium == 'general' and statistic == 'change in matches'"),
    ]
    for kind, outcome in ("analyses", drawn_again(made, seed)), ("in the data", made):
        truth = what_happens(outcome)
        yield studies.intervals(kind, pd.concat(rows).set_axis(list(truth)), truth)


def dollars(result, made):
    table = result.tables.get(
        "willingness_to_pay", pd.DataFrame(columns=["name", "estimate", "std_error"])
    )
    truth = {name: value for name, value in made.dollars.items() if name.startswith("utility")}
    return studies.intervals("dollars", table.set_index("name"), truth)


def desirability(result, made):
    table, truth = result.tables["desirability"], true_dollars(made)
    covered = 100 * ((table.lower <= truth) & (truth <= table.upper)).mean()
    error = np.sqrt(np.mean((table.estimate - truth) ** 2))
    row = {"estimate": error, "covered": covered, "width": (table.upper - table.lower).median()}
    return pd.DataFrame([row]).assign(kind="desirability", name="its error, root mean square")


def one_data_set(design, seed):
    name = design.removeprefix("order:")
    # Only designs with the same economy share their data, so that their chance errors differ.
    number = [*ECONOMIES.values()].index(ECONOMIES[name])
    made = panel.economy(seed + 1000 * number, priority=name != design, **ECONOMIES[name])

    spec = Spec(**made.spec | KEYS.get(name, {}))
    problem = Problem(made.residents, made.programs, spec, seed=seed)
    result = problem.fit(serial=True)
    yield dollars(result, made)
    unknown = "sd:" if "pay_follows" in ECONOMIES[name] else "sd:i"
    is_sharp = [
        k for k in made.truth if k.startswith("human") or (name != design and unknown not in k)
    ]
    yield studies.intervals("parameters", result.parameters, {k: made.truth[k] for k in is_sharp})
    yield desirability(result, made)
    tests = {}
    if "shared_quality" in result.tables:
        shares = result.tables["shared_quality"].set_index("column")
        yield studies.intervals("shares", shares, true_shares(ECONOMIES[name]))
        tests["sharing by area"] = shares.p_value.get("area", 1.0)
    for test in {"overidentification", "idiosyncratic_test"} & set(result.tables):
        tests[test] = result.tables[test].p_value.item()
    yield studies.rates("rejected at 5%", {test: p <= 0.05 for test, p in tests.items()})
    yield studies.warnings(result)
    if design == "0.9":
        yield from analyses(problem, result, made, seed)


if __name__ == "__main__":
    pooled = ["dollars", "parameters", "shares", "desirability", "analyses"]
    studies.main(__doc__, DESIGNS, one_data_set, pooled, "runs/match-panels.csv")
