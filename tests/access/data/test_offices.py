"""Physicians with several offices, against a market whose distances are written out by pair."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from tests.access import clinic


class WithOffices(clinic.Plain):
    def patient_utility(self, doctors=None, hours=None):
        doctors = self.doctors if doctors is None else doctors
        second = doctors.second.fillna(doctors.location)
        trips = (self.hours.loc[self.types.location, end] for end in (doctors.location, second))
        return super().patient_utility(doctors, np.fmin(*(trip.to_numpy() for trip in trips)))


@pytest.fixture(scope="module")
def world():
    tables, spec, truth = clinic.elderly(regions=("R3",))
    doctors, routes = tables["physicians"], tables["distances"]
    doctors["second"] = pd.Series({0: "R3-05", 1: "R3-02", 11: "R3-01"})
    # The first physician's patients from R3-05 can reach only her second office.
    others = doctors.physician[doctors.location == doctors.location[0]][1:]
    cut_off = tables["patients"].query("location == 'R3-05'")["type"]
    pairs = tables["pairs"]
    tables["pairs"] = pairs[~(pairs["type"].isin(cut_off) & pairs.physician.isin(others))]
    tables["pairs"] = pd.concat(
        [
            tables["pairs"],
            pd.DataFrame({"market": ["R3-2014"], "type": cut_off.iloc[0]}).assign(
                physician=doctors.physician[0], matches=1
            ),
        ]
    ).drop_duplicates(["type", "physician"])
    tables["distances"] = routes[
        (routes.origin != "R3-05") | (routes.destination != doctors.location[0])
    ]
    offices = doctors[["physician", "second"]].dropna().rename(columns={"second": "location"})
    problem = clinic.problem(tables | {"offices": offices}, spec)
    return problem, WithOffices(tables, "R3-2014", truth), tables, spec, truth, offices


def test_each_patient_goes_to_the_nearest_office(world):
    problem, plain, tables, spec, truth, _ = world
    found = problem.analyze("access", truth, definitions=["no_waiting"], serial=True).tables
    wanted = 1 - plain.matches().sum() / plain.care_without_waiting().sum()
    assert found["access"].estimate[0] == pytest.approx(wanted)
    with pytest.raises(mm.InputError, match="a match in an unavailable pair"):
        clinic.problem(tables, spec)


@pytest.mark.slow
def test_an_entrant_has_one_office_and_the_others_keep_theirs(world):
    problem, plain, _, _, truth, _ = world
    her = {"female_doctor": 1, "payment_model": "cap"}
    found = problem.analyze("entry", truth, physician=her, capacity=200, serial=True).tables[
        "entry"
    ]
    after = [
        plain.matches(plain.with_entrants([town], capacity=200, **her)).sum()
        for town in found.location
    ]
    np.testing.assert_allclose(found.patients_gained, after - plain.matches().sum(), rtol=1e-6)
    assert len(found) == 5


@pytest.mark.slow
def test_shuffling_alike_physicians_leaves_every_office_where_it_was(world):
    _, _, tables, spec, truth, offices = world
    alike = tables["physicians"].assign(female_doctor=0, capacity=900)
    spec = spec | {"patient_utility": "hours", "physician_utility": "visits"}
    problem = clinic.problem(tables | {"physicians": alike, "offices": offices}, spec)
    values = {name: truth[name] for name in problem.parameter_names}
    keys = {"simulations": 2, "patients_per_physician": 1e9, "serial": True}
    parts = problem.analyze("decomposition", values, **keys).tables["decomposition_supply"]
    assert parts.set_index("part").estimate["characteristics"] == pytest.approx(0, abs=1e-9)
    # With no physician to add, full access by supply is the present.
    loss = problem.analyze("access", values, definitions=["supply"], **keys).tables["access"]
    assert loss.estimate[0] == pytest.approx(0, abs=1e-9)


def test_offices_that_cannot_be_used_are_named(world):
    _, _, tables, spec, _, offices = world
    with pytest.raises(mm.InputError, match=r"spec\.distance"):
        clinic.problem(tables | {"offices": offices}, spec | {"distance": []})
    with pytest.raises(mm.InputError, match="none of these physicians"):
        clinic.problem(tables | {"offices": offices.assign(physician="x")}, spec)
    more = pd.concat([offices, offices[:1].assign(location="nowhere")])
    (warning,) = clinic.problem(tables | {"offices": more}, spec).warnings
    assert warning.code == "access-unreachable-office" and "row 4:" in warning
