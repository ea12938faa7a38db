"""The cost of waiting, and the illustrative physician, against the equations written out."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.access import clinic
from tests.codes import codes

DOCTOR = {"female_doctor": 1, "payment_model": "cap"}


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.example(years=[2014])
    return tables, spec, truth, clinic.problem(tables, spec), clinic.Plain(tables, "R3-2014", truth)


def test_effort_is_what_closes_the_gap_between_utility_and_choice(world):
    *_, truth, problem, plain = world
    keys = {"markets": ["R3-2014"], "by": ["comorbid"], "serial": True}
    found = problem.analyze("effort", truth, **keys).tables
    matches, utility = plain.matches(), plain.patient_utility()
    unmatched = plain.count - matches.sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        effort = np.nan_to_num(utility - np.log(matches / unmatched[:, None]))  # section 5.1
    choice = np.exp(utility) / np.exp(utility).sum(axis=1, keepdims=True)
    logsums = [np.log1p(np.exp(u).sum(axis=1)) for u in (utility, utility - effort)]

    def figures(rows):
        return {
            "cost faced": np.average(
                (choice * effort).sum(axis=1)[rows], weights=plain.count[rows]
            ),
            "cost paid": np.average(effort[rows], weights=matches[rows]),
            "surplus lost": np.average(np.subtract(*logsums)[rows], weights=plain.count[rows]),
            "share who wait": np.average(effort[rows] > 1e-7, weights=matches[rows]),
        }

    healthy, ill = (pd.Series(figures((plain.types.comorbid == k).to_numpy())) for k in (0, 1))
    levels, gaps = (
        found[n].set_index(["group", "measure"]).estimate for n in ("effort", "effort_gaps")
    )
    assert levels["comorbid 0"].to_dict() == pytest.approx(healthy.to_dict(), rel=1e-6)
    assert gaps["comorbid 0"].to_dict() == pytest.approx((healthy / ill - 1).to_dict(), rel=1e-6)
    assert (healthy > ill).all() and "all" not in gaps


@pytest.mark.slow
def test_nobody_waits_where_physicians_want_everyone(world):
    *_, truth, problem, _ = world
    found = problem.analyze("effort", truth | {"physician:Intercept": 30}, serial=True)
    many = clinic.problem(
        world[0] | {"physicians": world[0]["physicians"].assign(capacity=1e9)}, world[1]
    )
    assert (many.analyze("effort", truth, serial=True).tables["effort"].estimate == 0).all()
    assert found.tables["effort"].estimate.min() > 0  # full panels make patients wait all the same


def refusals(plain, hours):
    patient = plain.patient_utility(pd.DataFrame([DOCTOR]), np.full((1, 1), hours))
    return [1 / (1 + np.exp(u[:, 0])) for u in (patient, plain.physician_utility(["cap"]))]


def test_rejection_is_a_choice_between_two_options(world):
    *_, truth, problem, plain = world
    keys = {"markets": ["R3-2014"], "physician": DOCTOR, "along": "female", "by": ["area"]}
    found = problem.analyze("rejection", truth, serial=True, **keys).tables
    declines, rejected = refusals(plain, 0.12)  # the hours of travel within a town
    types = plain.types.assign(declines=declines, rejected=rejected)
    types["observed"] = 1 - plain.observed.sum(axis=1) / plain.count
    columns = ["declines", "rejected", "observed"]

    def means(rows):
        return np.average(rows[columns], axis=0, weights=rows["count"])

    wanted = [means(rows) for _, rows in types.groupby("female")]
    np.testing.assert_allclose(found["rejection_bins"][columns], wanted)
    rural = found["rejection"].query("group == 'area rural'").estimate
    np.testing.assert_allclose(rural, means(types.query("area == 'rural'"))[:2])


def test_without_locations_she_is_at_no_distance(world):
    tables, spec, truth, _, plain = world
    types, doctors = plain.types, plain.doctors
    pairs = types[["type", "location"]].merge(doctors[["physician", "location"]], "cross")
    pairs = pairs.merge(
        tables["distances"],
        left_on=["location_x", "location_y"],
        right_on=["origin", "destination"],
    )
    pairs = pairs.merge(tables["pairs"].query("market == 'R3-2014'"), how="left")
    bare = {
        "patients": types.drop(columns=["market", "location"]),
        "physicians": doctors.drop(columns=["market", "location"]),
        "pairs": pairs[["type", "physician", "hours", "matches"]].fillna(0),
    }
    spec = spec | {"place": []}
    found = clinic.problem(bare, spec).analyze("rejection", truth, physician=DOCTOR, serial=True)
    wanted = np.average(refusals(plain, 0.0), axis=1, weights=plain.count)
    np.testing.assert_allclose(found.tables["rejection"].estimate, wanted)
    with pytest.raises(mm.InputError, match=r"no 'hours'.*spec\.distance"):
        clinic.problem(bare, spec | {"distance": []}).analyze("rejection", truth, serial=True)


@pytest.mark.slow
def test_a_physicians_column_that_describes_her_location_moves_with_her(world):
    tables, spec, truth, *_ = world
    towns = tables["patients"][["location", "log_density"]].drop_duplicates()
    tables = tables | {"physicians": tables["physicians"].merge(towns)}
    found = {}
    for side, place in ("patient", []), ("physician", ["log_density"]), ("physician", []):
        formula = f"{spec['physician_utility']} + {side}.log_density"
        problem = clinic.problem(tables, spec | {"physician_utility": formula, "place": place})
        values = truth | {f"physician:{side}.log_density": 0.7}
        found[side, bool(place)] = problem.analyze("rejection", values, serial=True)
    pd.testing.assert_frame_equal(
        found["patient", False].tables["rejection"], found["physician", True].tables["rejection"]
    )
    warns = ["access-trait-of-location" in codes(r.warnings) for r in found.values()]
    assert warns == [False, False, True]
