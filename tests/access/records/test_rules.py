"""The rules of appendices A.3 and A.4, and Tables 3, 9 and 10, on cases worked out by hand."""

import tomllib

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.job.example import write_example
from tests.access.records.test_records import COLUMNS, MATCHES, build, table
from tests.codes import issued
from tests.job.shipped import JOBS

KM = {"x": 0, "y": 20, "z": 100, "far": 400}  # towns along one road
ROUTES = pd.DataFrame(
    [(a, b, abs(KM[a] - KM[b])) for a in KM for b in KM], columns=["origin", "destination", "km"]
)
LOCATIONS = table("location region; x N; y N; z S; far S")
PEOPLE = {"kind": "people", "distance": "km", "limit": 150}


def run(*steps, **tables):
    given = {"distances": ROUTES, "locations": LOCATIONS} | tables
    return mm.access.tables_from_records(steps, columns=COLUMNS, **given)


def claims(**people):
    """Each person's claims with physician p, as the locations of one year and then of the next."""
    rows = [
        (person, year, place.removesuffix("*"), "q" if place.endswith("*") else "p", 10)
        for person, text in people.items()
        for year, places in enumerate(text.split("/"), 2001)
        for place in places.split()
    ]
    visits = pd.DataFrame(rows, columns=["person", "year", "location", "physician", "fee"])
    doctors = table("physician year location; p 2001 x; p 2002 x; q 2001 y")
    return {"visits": visits, "physicians": doctors}


def homes(step=PEOPLE, **people):
    found = run(step, **claims(**people))["people"].query("year == 2001")
    return dict(zip(found.person, found.location, strict=True))


def test_a_patients_location():
    cases = {
        "only_usable": ("far far NA abroad y", "y"),
        "next_year": ("x x y / y y x", "y"),
        "next_year_elsewhere": ("x x y / z", "x"),
        "no_next_year": ("x y y", "y"),
        "takes_next_years": ("far NA / y z z far far far", "z"),
        "only_far": ("far NA / far", "far"),
        "merged": ("old old x", "y"),
    }
    found = homes(PEOPLE | {"merge": {"old": "y"}}, **{k: text for k, (text, _) in cases.items()})
    assert found == {person: home for person, (_, home) in cases.items()}


def test_the_rule_of_section_4_2_follows_the_claims_with_her_physician():
    assert homes(PEOPLE | {"rule": "physician"}, a="x x y y* y*")["a"] == "x"
    assert homes(a="x x y y* y*")["a"] == "y"
    assert homes(PEOPLE | {"rule": "physician"}, a="x x x y y* y* / y")["a"] == "x"
    assert homes(a="x x x y y* y* / y")["a"] == "y"


def test_people_with_no_location_are_left_out_with_their_claims():
    with issued("access-no-location", "50%"):
        found = run(PEOPLE, MATCHES, **claims(a="x", b="abroad NA"))
    assert found["people"][["person", "region", "physician"]].to_numpy().tolist() == [
        ["a", "N", "p"]
    ]
    counts = found["preparation"].set_index("what")["count"]
    assert counts["claims of those person-years, left out"] == 2


def test_a_trait_is_the_one_on_most_claims():
    given = claims(a="x x x x", b="x x")
    given["visits"]["age"] = [34, 35, 35, None, None, 60]
    found = run(PEOPLE | {"traits": ["age"]}, **given)["people"]
    assert found.age.tolist() == ["35", "60"]


def test_the_nearest_office_decides_the_limit_and_the_least_squares_the_market():
    # From x the distances are 0, 0, 0 and 100, and from y they are 20, 20, 20 and 80. So x has the
    # smaller sum, and y the smaller sum of squares.
    people = table("person year location; a 1 x; b 1 x; c 1 x; d 1 z; e 1 far; f 1 far")
    visits = people[["person", "year"]].assign(physician=[*"ppppqp"], fee=10)
    doctors = table("physician year location; p 1 NA; q 1 x")
    offices = table("physician location; p x; p y; q far")
    steps = MATCHES | {"limit": 90}, {"kind": "main_office", "distance": "km"}
    found = run(*steps, people=people, visits=visits, physicians=doctors, offices=offices)
    assert found["people"].physician.tolist() == [*"ppppq", ""]
    assert found["physicians"][["location", "region"]].to_numpy().tolist() == [
        ["y", "N"],
        ["x", "N"],
    ]
    with pytest.raises(mm.InputError, match="row 1: she has no office"):
        run(*steps, people=people, visits=visits, physicians=doctors, offices=offices[2:])


def test_ties_in_payment_model_and_table_9():
    cases = {  # her contracts in two years, her share of fees, and her model in the first
        "a": ("FHO FHN /", 0.9, "cap"),
        "b": ("FFS FHG / FFS", 0.1, "effs"),
        "c": ("FHG FHO FFS / FHO FFS", 0.9, "cap"),
        "d": ("FHG FHO / FHG FHO", 0.7, "effs"),
        "e": ("FHG FHO /", 0.3, "cap"),
        "f": ("salary /", 0.3, "cap"),
        "g": ("FFS salary / FFS", 0.8, "effs"),
        "h": ("/", 1.0, "ffs"),
    }
    rows = [
        (physician, year, contract)
        for physician, (text, _, _) in cases.items()
        for year, contracts in enumerate(text.split("/"), 1)
        for contract in contracts.split()
    ]
    tables = {
        "offices": pd.DataFrame(rows, columns=["physician", "year", "contract"]),
        "physicians": pd.DataFrame(
            [(k, 1, case[1]) for k, case in cases.items()], columns=["physician", "year", "fees"]
        ),
    }
    step = {
        "kind": "payment_model",
        "models": {"FFS": "ffs", "FHG": "effs", "FHO": "cap", "FHN": "cap"},
    }
    found = run(step | {"fee_share": "fees"}, **tables)
    assert found["physicians"].payment_model.tolist() == [case[2] for case in cases.values()]
    assert found["payment_rules"].drop(columns="known").to_numpy().tolist() == [
        ["one model", "cap", 1, 1.0],
        ["not the base model", "effs", 1, 0.0],
        ["kept next year", "cap", 1, 1.0],
        ["share of fees", "cap", 2, 0.0],
        ["share of fees", "effs", 2, 1.0],
        ["in no group", "ffs", 1, 1.0],
    ]
    with pytest.raises(mm.InputError, match=r"rows 4, 5, 6, 7: .*prepare\.fee_share"):
        run(step, **tables)


def test_table_3_counts_connections_from_both_ends():
    people = table(
        "person year region location physician; a 1 N x p; b 1 N y p; c 1 N y q;"
        "d 1 S z p; e 1 S z q; f 1 out far q; g 1 out far r; h 1 N x NA"
    )
    doctors = table("physician year region; p 1 N; q 1 S; r 1 out; p 0 N")
    steps = {"kind": "types", "by": []}, {"kind": "regions", "keep": ["N", "S"]}
    found = run(*steps, people=people, physicians=doctors)
    assert found["connections"].to_numpy().tolist() == [
        ["N", 2, 4, 2 / 4, 1],
        ["S", 1, 4, 1 / 4, 3 / 4],
    ]
    assert found["physicians"].physician.tolist() == ["p", "q"]
    assert set(found["patients"].region) == set(found["pairs"].region) == {"N", "S"}


def test_table_10_describes_the_people_of_the_regression():
    step = {"kind": "expected", "outcomes": ["visits"], "terms": "age", "winsorize": 0.125}
    found = build(MATCHES, step)["expected_sample"].set_index("variable")
    ages = [20, 70, 30, 40, 21]
    wanted = [5, np.mean(ages), np.std(ages, ddof=1), 20, 21, 40, 70]
    np.testing.assert_allclose(found.loc["age"], wanted)
    assert found.loc["visits", "max"] == 1.5  # the 87.5th percentile of 1, 1, 1, 1 and 2


def test_the_locations_columns_reach_the_patients():
    patients = table("type location area; 1 x own; 2 y own")
    locations = {"table": table("location area lat code; x a 47,5 01; y b 48 02"), "decimal": ","}
    found = run(patients=patients, locations=locations)["patients"]
    assert found.to_numpy().tolist() == [["1", "x", "own", 47.5, "01"], ["2", "y", "own", 48, "02"]]
    with pytest.raises(mm.InputError, match="lacks 'y', where some patients are"):
        run(patients=patients, locations=LOCATIONS[:1])


@pytest.mark.slow
def test_the_example_of_claims_leads_back_to_its_truth(tmp_path):
    path, truth = write_example(tmp_path, "small", 0, model="access", features=["claims"])
    own, shipped = (tomllib.loads(p.read_text()) for p in (path, JOBS / "access" / "claims.toml"))
    assert all(own[section] == shipped[section] for section in ("columns", "prepare", "spec"))
    result = mm.load_job(path, {"estimate.starts": 2}).problem.fit(serial=True)
    found = result.parameters
    assert ((found.estimate - pd.Series(truth)).abs() < 3.5 * found.std_error).all()
    assert (found.std_error < 0.25).all() and result.warnings == []
    assert result.tables["connections"].in_market.between(0.9, 0.9999).all()
