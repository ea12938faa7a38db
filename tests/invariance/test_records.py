"""The steps from records to tables, and the payment stage, however the inputs are written."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.access.estimation.payment_stage import cross_validation, estimate_tastes
from medmatch_dist.access.records import STEPS
from medmatch_dist.runtime.pool import SerialPool
from tests.access import clinic
from tests.invariance.harness import Inputs, assert_same, registered, relabelled, renamed, shuffled


def rates(dollar):
    amounts = {"per_patient": 17, "capitation": 126, "unrostered_cap": 300}
    cap = {"basket": ["A007"], "basket_share": 0.1, "access_bonus": 0.19}
    return {"ffs": {}, "cap": cap | {name: dollar * amount for name, amount in amounts.items()}}


def steps(dollar=1, hour=1):
    return [
        {"kind": "travel_times", "values": ["hours"], "area": "block", "population": "size"},
        {"kind": "payment_model", "contract": "deal", "fee_share": "billed"}
        | {"models": {"FFS": "ffs", "FHG": "effs", "FHO": "cap"}},
        {"kind": "people", "traits": ["age"], "value": "paid", "distance": "hours"}
        | {"limit": 1.0 * hour},
        {"kind": "adjacent_years", "needs": "either"},
        {"kind": "bins", "column": "age", "edges": [0, 50], "name": "band"},
        {"kind": "census", "by": ["band"], "count": "total"},
        {"kind": "charlson", "diagnosis": "dx"},
        {"kind": "matches", "value": "paid", "distance": "hours", "limit": 1.0 * hour},
        {"kind": "main_office", "distance": "hours"},
        {"kind": "revenue", "models": rates(dollar), "fee": "paid", "code": "item"},
        {"kind": "expected", "outcomes": ["revenue_cap"], "terms": "band + comorbid"}
        | {"years": [2002, 2003]},
        {"kind": "types", "by": ["band"], "split": "expected_revenue_cap"}
        | {"means": ["expected_revenue_cap"], "years": [2002, 2003]},
        {"kind": "capacity"},
        {"kind": "regions", "region": "zone"},
    ]


@pytest.fixture(scope="module")
def records():
    rng, towns = np.random.default_rng(0), np.array(["town0", "town1", "town2"])
    regions, years = np.array(["north", "north", "south"]), pd.DataFrame({"yr": [2001, 2002, 2003]})

    def placed(column, count):
        at = np.arange(count) % 3
        ids = [f"{column}{k:02d}" for k in range(count)]
        return pd.DataFrame({column: ids, "site": towns[at]})

    people = placed("insured", 60).assign(age=rng.integers(0, 90, 60)).merge(years, how="cross")
    people = people[rng.uniform(size=180) < 0.85]
    doctors, areas = placed("doc", 6), placed("block", 6).assign(size=rng.integers(5, 50, 6))
    visits = people.sample(400, replace=True, random_state=0)
    # Of those with three claims or more in a year, one claim has another address.
    is_third = (visits.groupby(["insured", "yr"]).cumcount() == 2).to_numpy()
    visits["site"] = np.where(is_third & (visits.site == "town0"), "town1", visits.site)
    offices = pd.concat([doctors, doctors[:2].assign(site=["town1", "town0"])]).merge(
        years, "cross"
    )
    ways = pd.merge(areas.block.rename("start"), areas.block.rename("end"), "cross")
    cells = pd.MultiIndex.from_product([towns, ["0-49", "50+"], [2000, 2005]])
    tables = {
        "physicians": doctors[["doc"]].merge(years, how="cross").assign(billed=0.3),
        "offices": offices.assign(deal=rng.choice(["FFS", "FHG", "FHO"], len(offices))),
        "locations": pd.DataFrame({"site": towns, "zone": regions}),
        "visits": visits.assign(
            doc=rng.choice(doctors.doc, 400),
            paid=rng.uniform(10, 90, 400).round(2),
            item=rng.choice(["A007", "K013"], 400),
            dx=rng.choice(["456.0", "070.54", "401.9"], 400, p=[0.1, 0.1, 0.8]),
        ),
        "census": cells.to_frame(False, ["site", "band", "yr"]).assign(
            total=5 * rng.integers(1, 6, 12)
        ),
        "areas": areas,
        "area_times": ways.assign(hours=rng.uniform(0, 2, 36)),
    }
    roles = {"person": "insured", "physician": "doc", "year": "yr", "location": "site"}
    roles |= {"origin": "start", "destination": "end", "market": ["zone", "yr"]}
    return Inputs(tables, {"columns": roles, "prepare": steps()})


def prepared(inputs):
    """What the steps make. Types and the census's people are known by their traits alone."""
    columns = mm.access.Columns(**inputs.keys["columns"])
    found = mm.access.tables_from_records(inputs.keys["prepare"], columns=columns, **inputs.tables)
    people = found["people"].infer_objects()
    people[columns.person] = people[columns.person].str.replace(r"\(census.*", "", regex=True)
    found["people"] = people.astype({columns.year: int}).astype({columns.year: str})
    found["physicians"] = found["physicians"].astype({columns.year: str})
    found["pairs"] = found["pairs"].merge(found["patients"]).drop(columns="type")
    found["patients"] = found["patients"].drop(columns="type")
    given = "visits", "census", "areas", "area_times", "offices", "locations"
    return {name: table[sorted(table)] for name, table in found.items() if name not in given}


@pytest.fixture(scope="module")
def before(records):
    return prepared(records)


def test_every_step_takes_part(before):
    assert set(before["preparation"].step) == set(registered(STEPS))
    counts = before["preparation"].set_index("what")["count"]
    for what in "person-years added", "people added", "visits beyond the limit":
        assert counts[what] > 0


def test_steps_under_renamed_columns(records, before):
    old = sorted({name for table in records.tables.values() for name in table})
    names = {name: f"c{99 - k}" for k, name in enumerate(old)}
    assert_same(before, prepared(renamed(records, names)), names=names)


def test_steps_under_relabelled_ids(records, before):
    labels = {"north": "upper", "south": "lower"}
    for column in (
        ("visits", "insured"),
        ("physicians", "doc"),
        ("areas", "block"),
        ("areas", "site"),
    ):
        ids = sorted(set(records.tables[column[0]][column[1]]))
        labels |= {old: f"{column[1]}_{99 - k}" for k, old in enumerate(ids)}
    assert_same(before, prepared(relabelled(records, labels)), names=labels)


def test_steps_under_shuffled_rows(records, before):
    assert_same(before, prepared(shuffled(records)), rtol=1e-12)


def test_steps_in_cents_and_minutes(records, before):
    visits, times = records.tables["visits"], records.tables["area_times"]
    scaled = {
        "visits": visits.assign(paid=100 * visits.paid),
        "area_times": times.assign(hours=60 * times.hours),
    }
    after = prepared(Inputs(records.tables | scaled, records.keys | {"prepare": steps(100, 60)}))

    def expect(name, table):
        money = table.filter(regex="^(revenue|income|expected)_|^(estimate|std_error)$").columns
        table[money] *= 100
        if name == "expected_sample":
            table.loc[
                table.variable == "revenue_cap", table.columns.drop(["variable", "count"])
            ] *= 100
        return table.assign(hours=60 * table.hours) if name == "distances" else table

    assert_same(before, after, expect=expect)


@pytest.fixture(scope="module")
def choices():
    tables, spec, _ = clinic.example(years=range(2011, 2015))
    spec = spec | {"patient_utility": "hours", "physician_utility": "taste_for_revenue"}
    payment = {"base": "ffs", "taste": "female_doctor", "costs": "experience", "folds": 3}
    return Inputs(tables, {"spec": spec, "payment": payment})


def payment_stage(inputs, penalty=None):
    """Its tables, at the cross-validated penalty unless one is given."""
    model = clinic.problem(inputs.tables, **inputs.keys)._model
    validation = pd.DataFrame({"penalty": [penalty], "log_loss": 1.0, "chosen": 1})
    if penalty is None:
        validation = cross_validation(model, SerialPool({}), lambda _: None).tables[
            "payment_penalties"
        ]
    return estimate_tastes(model, validation).tables


@pytest.fixture(scope="module")
def paid(choices):
    return payment_stage(choices)


def test_payment_under_renamed_columns_and_shuffled_rows(choices, paid):
    names = {"experience": "z", "female_doctor": "a", "revenue_cap": "b", "hours": "c"}
    assert_same(paid, payment_stage(shuffled(renamed(choices, names))), names=names)


def test_payment_under_relabelled_ids(choices):
    """Folds are drawn in the order of the ids, as under another seed, so the penalty is given."""
    ids = sorted(set(choices.tables["physicians"].physician))
    labels = {old: f"D{999 - k}" for k, old in enumerate(ids)} | {"effs": "blend", "ffs": "usual"}
    after = payment_stage(relabelled(choices, labels), 0.05)
    assert_same(payment_stage(choices, 0.05), after, names=labels)


def test_payment_in_another_unit_of_revenue(choices, paid):
    types = choices.tables["patients"].copy()
    types[types.filter(like="revenue_").columns] *= 1000

    def expect(name, table):
        if name == "payment_choice":
            table.loc[table.name.str.startswith("taste:"), ["estimate", "std_error"]] /= 1000
        elif name == "payment_tastes":
            table[["mean", "std", "median"]] /= 1000
        else:
            table["penalty"] *= 1000**2
        return table

    assert_same(paid, payment_stage(choices.with_tables(patients=types)), expect=expect, rtol=1e-6)
