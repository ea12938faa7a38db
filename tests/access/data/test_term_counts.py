"""The counts from which a report hides the coefficients of rare categories."""

import numpy as np
import pytest

from tests.access import clinic


def test_a_term_rests_on_the_fewest_of_its_patients_physicians_and_matches():
    tables, spec, _ = clinic.elderly(years=(2013, 2014))
    types, doctors = tables["patients"], tables["physicians"]
    doctors["school"] = np.where(doctors.physician.isin(doctors.physician[:2]), "abroad", "home")
    types["rare"] = 1 * (types.index == types["count"].idxmin())
    terms = " + rare + C(school) + I(hours > 1.5)"
    problem = clinic.problem(tables, spec | {"patient_utility": spec["patient_utility"] + terms})
    counts = problem._model.people_by_term()
    assert counts["C(school)[T.home]"] == pytest.approx(2)  # the reference level, in two years each
    assert 0 < counts["rare"] <= types["count"].min()
    pairs = tables["pairs"].merge(types.rename(columns={"location": "origin"}))
    pairs = pairs.merge(doctors.rename(columns={"location": "destination"}))
    assert (
        counts["I(hours > 1.5)"]
        == pairs.merge(tables["distances"]).query("hours > 1.5").matches.sum()
    )
    assert counts["visits"] > 1000
