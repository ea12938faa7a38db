"""The match model's tables with pair covariates, choice sets, an outside option and tastes.

One job has an observed order, and is estimated, since that takes a moment. The other has human
capital and a random coefficient, and runs at given parameters.
"""

from dataclasses import replace

import numpy as np

from medmatch_dist.match import Estimate, Moments, Problem, Spec
from medmatch_dist.match.analyses import ANALYSES
from tests.invariance.harness import (
    Inputs,
    analysis_tables,
    assert_same,
    registered,
    relabelled,
    renamed,
    shuffled,
)
from tests.match.analyses.featured import Economy

ECONOMIES = {
    "priority": Economy(priority=True, outside=True, share=0.7, demand=1.2),
    "human capital": Economy(outside=True, share=0.7, demand=1.2),
}
KEYS = {
    "describe": {},
    "regression": {"outcomes": "miles", "terms": "debt + tie", "residuals_by": "area"},
    "fit": {"draws": 3, "bins": 2},
    "dollars": {"draws": 3},
    "tuition": {"draws": 3, "extra_output": 2000},
    "policy": {"draws": 3, "where": "rural == 1", "subsidy": 5000, "seats": 1, "partial": False},
}
# The new names and labels sort in the opposite order to the old, except the ids.
NAMES = {"miles": "a_road", "tie": "z_link", "debt": "y_loan", "foreign": "abroad", "pay": "wage"}
LABELS = {
    **{"east": "z5", "inland": "z4", "north": "z3", "south": "z2", "west": "z1"},
    **{f"p{j:03d}": f"hospital {j + 100}" for j in range(12)},
    **{f"r{i:04d}": str(5000 + i) for i in range(100)},
}
UNITS = {"miles": 1609.0, "debt": 1000.0}


def original(job):
    economy = ECONOMIES[job]
    analyses = {kind: [keys] for kind, keys in KEYS.items()}
    programs = economy.tables["programs"]
    lat, lon = np.random.default_rng(1).uniform((30, -120), (48, -70), (len(programs), 2)).T
    tables = economy.tables | {"programs": programs.assign(lat=lat, lon=lon)}
    return Inputs(tables, economy.sections, economy.truth, analyses)


def problem_of(inputs):
    return Problem(
        spec=Spec(**inputs.keys["spec"]),
        moments=Moments(**inputs.keys.get("moments", {})),
        estimate=Estimate(**inputs.keys.get("estimate", {})),
        **inputs.tables,
    )


def tables_of(inputs, kinds=KEYS, estimate=False, **more):
    problem, at, tables = problem_of(inputs), inputs.parameters, {}
    if estimate:
        at = problem.fit(serial=True)
        tables = {(0, name): table for name, table in at.tables.items() if name != "search"}
    for kind in kinds:
        tables |= analysis_tables(problem, at, registered(ANALYSES)[kind], inputs, **more)
    return tables


def test_renamed_columns_relabelled_ids_and_shuffled_rows():
    inputs = original("priority")
    other = shuffled(relabelled(renamed(inputs, NAMES), LABELS))
    before, after = (tables_of(each, estimate=True) for each in (inputs, other))
    assert_same(before, after, names=NAMES | LABELS, rtol=1e-6)


def test_other_units_and_another_origin_of_salary():
    """Distances are in metres and debts in dollars. Salaries rise, and so does staying out."""
    inputs = original("human capital")
    residents, programs, _, distances = inputs.tables.values()
    at = {k: value / UNITS.get(k.split(":")[1], 1.0) for k, value in inputs.parameters.items()}
    at["outside:Intercept"] += 3 * at["utility:pay"]
    inputs = replace(inputs, parameters=at).with_tables(
        residents=residents.assign(debt=residents.debt * UNITS["debt"]),
        programs=programs.assign(pay=programs.pay + 3),
        distances=distances.assign(miles=distances.miles * UNITS["miles"]),
    )

    def expected(key, table):
        if key[1] == "dollars":
            table["change"] *= [UNITS.get(name.split(":")[1], 1.0) for name in table["name"]]
            table["estimate"] += 30000 * (table["name"] == "outside:Intercept")
        return table

    kinds = ["dollars", "tuition", "policy"]
    before, after = tables_of(original("human capital"), kinds), tables_of(inputs, kinds)
    assert_same(before, after, expect=expected, rtol=1e-6, atol=1e-6)


def test_choosing_a_market_is_having_only_its_rows_and_unavailable_pairs_play_no_part():
    inputs, kinds = original("priority"), ["dollars", "tuition", "policy"]
    some = {role: t[t.market == "m1"] for role, t in inputs.tables.items() if "market" in t}
    some["pairs"] = some["pairs"].assign(tie=lambda t: np.where(t.available, t.tie, 99))
    whole = tables_of(inputs, kinds, markets=["m1"])
    assert_same(whole, tables_of(inputs.with_tables(**some), kinds))
