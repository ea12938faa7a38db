"""A row of weight 9 acts as nine rows, in every step and with each of its keys."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import medmatch_dist as mm
from medmatch_dist.access.records import STEPS
from medmatch_dist.stats.weighted import weighted_quantiles, weighted_regress

COLUMNS = mm.access.Columns(market=["region", "zone", "year"])
YEARS, PLACES = [2011, 2012, 2013], list("abcd")
KINDS = {step.model_fields["kind"].default: step for step in STEPS}
NEAR = {"distance": "hours", "limit": 1.6}
CAPITATION = {
    "basket": ["A"],
    "basket_share": 0.1,
    "per_patient": 17,
    "capitation": 90,
    "access_bonus": 0.4,
    "unrostered_cap": 1500,
}
# Between them, these two jobs give each key of each step a value other than its default.
FROM_CLAIMS = [
    {"kind": "travel_times", "values": ["hours"], "area": "block", "population": "residents"},
    {
        "kind": "payment_model",
        "contract": "deal",
        "models": {"F": "fees", "G": "mixed", "H": "list"},
        "base": "fees",
        "fee_share": "share",
        "mostly_fees": "mixed",
        "mostly_capitation": "list",
    },
    {
        "kind": "people",
        "traits": ["age", "female", "weight"],
        "rule": "physician",
        "merge": {"old": "a"},
        "visit": "code != 'C'",
        "value": "paid",
        **NEAR,
    },
    {"kind": "adjacent_years", "needs": "either"},
    {"kind": "bins", "column": "age", "edges": [0, 50], "name": "band"},
    {"kind": "census", "by": ["band", "female"], "count": "total"},
    {"kind": "charlson", "diagnosis": "icd", "codes": "ohip"},
    {
        "kind": "matches",
        "value": "paid",
        "visit": "code != 'C'",
        "carry": ["payment_model"],
        **NEAR,
    },
    {"kind": "main_office", "distance": "hours"},
    {
        "kind": "revenue",
        "models": {"fees": {}, "list": CAPITATION},
        "fee": "paid",
        "code": "item",
        "adjustment": "age",
        "group": "practice",
    },
    {
        "kind": "expected",
        "outcomes": ["visits", "revenue_fees"],
        "terms": "band * female + comorbid",
        "where": "payment_model != 'list'",
        "winsorize": 0.1,
        "years": [2012, 2013],
        "units": {"visits": 5},
    },
    {"kind": "types", "by": ["band"], "means": ["expected_visits"], "years": [2012, 2013]},
    {"kind": "capacity"},
    {"kind": "regions", "region": "zone", "keep": ["N"]},
]
FROM_PEOPLE = [
    {"kind": "travel_times", "values": ["hours"], "area": "block", "population": "residents"},
    {"kind": "adjacent_years"},
    {"kind": "charlson", "diagnosis": "icd"},
    {"kind": "matches", "least_panel": 22},
    {"kind": "main_office", "distance": "hours"},
    {"kind": "revenue", "models": {"list": CAPITATION}},
    {"kind": "expected", "outcomes": ["revenue_list"], "terms": "age + C(location)"},
    {"kind": "types", "by": ["female"], "split": "age", "means": ["age", "visits"]},
    {"kind": "capacity"},
    {"kind": "regions"},
]


def crossed(**levels):
    return pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)


def records(seed):
    """Sixty weighted people over three years, of whom the sick weigh least."""
    rng = np.random.default_rng(seed)
    locations = pd.DataFrame({"location": PLACES, "region": list("NNSS"), "zone": list("NNSS")})
    persons = pd.DataFrame({"person": [f"p{k}" for k in range(60)], "need": rng.integers(1, 7, 60)})
    persons["weight"] = rng.integers(1, 11 - persons.need)
    persons["female"], persons["age"] = rng.integers(2, size=60), rng.integers(10, 90, 60)
    persons["location"] = rng.choice(PLACES, 60)
    people = persons.merge(crossed(year=YEARS), "cross").sample(frac=0.8, random_state=seed)
    visits = people.loc[people.index.repeat(people.need)].reset_index(drop=True)
    size, doctors = len(visits), [f"d{k}" for k in range(6)]
    visits["physician"] = rng.choice([*doctors, "unlisted"], size)
    visits["fee"] = visits["paid"] = rng.choice([20.0, 35.0, 80.0], size)
    visits["code"] = visits["item"] = rng.choice(list("ABC"), size)
    visits["icd"] = rng.choice(["250.0", "465.9", "724.2", "401.9", "780.6"], size)
    visits.loc[rng.random(size) < 0.1, "age"] += 1
    moved = rng.random(size) < 0.3
    visits.loc[moved, "location"] = rng.choice([*PLACES, "old", "abroad"], moved.sum())
    physicians = crossed(physician=doctors, year=YEARS)
    offices = pd.concat([physicians] * 2, ignore_index=True)
    areas = pd.DataFrame({"block": range(8), "location": PLACES * 2})
    times = crossed(origin=range(8), destination=range(8))
    census = crossed(location=PLACES, band=["0-49", "50+"], female=[0, 1], year=[2011, 2016])
    return {
        "people": people.merge(locations),
        "visits": visits,
        "locations": locations,
        "physicians": physicians.assign(share=rng.random(18), practice=rng.choice(list("xy"), 18)),
        "offices": offices.assign(
            location=rng.choice(PLACES, 36), deal=rng.choice(list("FFGH"), 36)
        ),
        "areas": areas.assign(residents=rng.integers(50, 500, 8)),
        "area_times": times.assign(hours=rng.uniform(0, 2.6, 64)),
        "census": census.assign(total=rng.integers(5, 40, len(census))),
    }


def repeated(table):
    """Each row as often as its weight, for a different person each time."""
    table = table.reset_index(drop=True)
    table = table.loc[table.index.repeat(table.weight.astype(float).astype(int))]
    copy = table.groupby(level=0).cumcount().astype(str)
    return table.assign(person=table.person + "/" + copy, weight=1).reset_index(drop=True)


def prepared(steps, tables):
    if any(step["kind"] == "people" for step in steps):
        tables = {name: table for name, table in tables.items() if name != "people"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = mm.access.tables_from_records(steps, columns=COLUMNS, **tables)
    return found, [str(each.message) for each in caught]


@pytest.mark.parametrize("kind", KINDS)
def test_every_key_of_every_step_is_tried(kind):
    given = [step for step in FROM_CLAIMS + FROM_PEOPLE if step["kind"] == kind]
    assert given, "Add the step to one of this file's jobs."
    for key, field in KINDS[kind].model_fields.items():
        assert key == "kind" or any(step.get(key, field.default) != field.default for step in given)


@pytest.mark.parametrize("steps", [FROM_CLAIMS, FROM_PEOPLE], ids=["claims", "people"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2, 3))])
def test_a_row_of_weight_nine_acts_as_nine_rows(steps, seed):
    tables = records(seed)
    found, said = prepared(steps, tables)
    in_full = tables | {name: repeated(tables[name]) for name in ("people", "visits")}
    wanted, also_said = prepared(steps, in_full)
    assert said == also_said and found.keys() == wanted.keys()
    for both in found, wanted:
        people = repeated(both["people"])
        people["person"] = people.person.str.partition("/")[0]
        both["people"] = people.sort_values(["person", "year"], ignore_index=True)
    for name in found.keys() - {"visits"}:
        pd.testing.assert_frame_equal(
            found[name], wanted[name], check_dtype=False, rtol=1e-9, atol=1e-9, obj=name
        )


@pytest.mark.parametrize("seed", range(20))
def test_quantiles_are_those_of_the_repeated_values(seed):
    rng = np.random.default_rng(seed)
    values, weights = rng.poisson(3, 1 + seed) / 10, rng.integers(1, 10, 1 + seed)
    shares = [0, 0.005, 0.25, rng.random(), 1]
    wanted = np.quantile(values.repeat(weights), shares)
    assert weighted_quantiles(values, weights, shares) == pytest.approx(wanted, abs=1e-12)
    fractions = rng.uniform(0.01, 3, len(values))
    assert weighted_quantiles(values, fractions, [0, 1]) == [values.min(), values.max()]
    equal = weighted_quantiles(values, np.full(len(values), 0.3), shares)
    assert equal == pytest.approx(np.quantile(values, shares), abs=1e-12)


def test_the_regression_is_that_of_statsmodels():
    rng = np.random.default_rng(0)
    x, y, weights = rng.normal(5, 1, (40, 2)), rng.normal(size=40), rng.integers(1, 10, 40)
    terms = {"a": x[:, 0], "same": np.full(40, 0.1), "b": x[:, 1], "sum": x.sum(axis=1)}
    design = np.column_stack([x, np.ones(40)])
    fit = weighted_regress(y, terms, weights)
    wanted = sm.OLS(y.repeat(weights), design.repeat(weights, axis=0)).fit()
    assert fit.dropped == ["same", "sum"] and fit.r_squared == pytest.approx(wanted.rsquared)
    np.testing.assert_allclose(
        fit.table()[["estimate", "std_error", "p_value"]].T,
        [wanted.params, wanted.bse, wanted.pvalues],
    )
    fractions = rng.uniform(0.2, 3, 40)
    np.testing.assert_allclose(
        weighted_regress(y, terms, fractions).coefficients,
        sm.WLS(y, design, fractions).fit().params,
    )


def test_equal_fractional_weights_split_types_as_no_weights_do():
    where = {"region": "N", "zone": "N", "year": 2011, "physician": "d"}
    people = crossed(location=range(30), age=range(4)).assign(**where)
    people["person"], steps = people.index, [{"kind": "types", "by": [], "split": "age"}]
    physicians = pd.DataFrame([where])
    found, _ = prepared(steps, {"people": people.assign(weight=1.1), "physicians": physicians})
    np.testing.assert_allclose(found["patients"]["count"], np.full(60, 2.2))


@pytest.mark.parametrize(
    ("step", "key"),
    [
        ({"kind": "matches", "least_panel": 10**400}, "least_panel"),
        ({"kind": "bins", "column": "age", "edges": list(range(1001))}, "edges"),
    ],
)
def test_counts_have_a_limit(step, key):
    with pytest.raises(mm.InputError, match=rf"{key}.*1,?000"):
        mm.access.tables_from_records([step])
