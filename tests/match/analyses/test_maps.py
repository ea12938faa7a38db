"""The maps of placements and of tuition, against matches and prices worked out by hand."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import stable_match
from medmatch_dist.match.example import make_example
from tests.match import economy
from tests.match.analyses.by_hand import preferences

TRUTH, DRAWS = economy.TRUTH | {"utility:salary": 2.0}, 2
PLACE = ["latitude", "longitude"]


@pytest.fixture(scope="module")
def data():
    """Programs share twelve towns, in both markets. One has no latitude, and one is at (0, 0)."""
    residents, programs = economy.tables(truth=TRUTH)
    town = np.arange(len(programs)) % 12
    programs = programs.assign(LAT=30.0 + town, lng=-99.0 + town % 5, north=30.0 + town, far=400)
    seated = programs.index[programs.capacity > 0]
    programs.loc[seated[0], "LAT"], programs.loc[seated[1], ["LAT", "lng"]] = np.nan, 0.0
    return residents, programs


@pytest.fixture(scope="module")
def problem(data):
    return economy.problem(data, economy.DOLLARS)


def mapped(programs):
    programs = programs.rename(columns={"LAT": "latitude", "lng": "longitude"})
    return programs[(programs.capacity > 0) & (programs.latitude > 0)]


def test_a_policys_map_adds_up_each_towns_matches(problem, data):
    keys = {"where": "rural == 1", "subsidy": [5000, 20000], "partial": False, "draws": DRAWS}
    result, parts = problem.analyze("policy", TRUTH, serial=True, **keys), []
    for name in "m0", "m1":
        people, programs, draws = preferences(problem, data, name, DRAWS)
        for dollars in 0, 5000, 20000:
            pay = 2 * (programs.salary + programs.rural * dollars / 10000).to_numpy()
            matches = np.concatenate(
                [stable_match(u + pay, h, programs.capacity) for u, h in draws]
            )
            programs[dollars] = np.bincount(matches[matches >= 0], minlength=len(programs)) / DRAWS
        observed = programs.program.map(people.program.value_counts()).fillna(0)
        parts.append(programs.assign(residents=observed))
    towns = mapped(pd.concat(parts)).groupby(PLACE)[["residents", 0, 5000, 20000]].sum()
    table = result.tables["policy_map"].set_index(["scenario", *PLACE])
    for dollars in 5000, 20000:
        found = table.loc[f"Subsidy of ${dollars:,}"].loc[towns.index]
        expected = np.column_stack([towns.residents, towns[0], towns[dollars] - towns[0]])
        np.testing.assert_allclose(found[["residents", "baseline", "estimate"]], expected)
        assert found.estimate.any()
    assert len(table) == 2 * 12 and "leaves out 2 rows" in result.analyses["policy"]["notes"][0]
    assert "-99" not in "".join(result.warnings)


def test_tuitions_map_averages_over_each_towns_seats(problem, data):
    tables = problem.analyze("tuition", TRUTH, serial=True, draws=DRAWS).tables
    programs = mapped(data[1]).merge(tables["tuition_programs"])
    sums = (
        programs.assign(paid=programs.estimate * programs.seats)
        .groupby(PLACE)[["paid", "seats"]]
        .sum()
    )
    found = tables["tuition_map"].set_index(PLACE)
    np.testing.assert_allclose(found.estimate, sums.paid / sums.seats)
    assert found.seats.equals(sums.seats)


def test_a_bad_coordinate_is_an_error_only_if_a_map_was_asked_for(problem, data):
    with pytest.raises(InputError, match=r"column 'far', rows 1, .* not a longitude"):
        problem.analyze("tuition", TRUTH, latitude="north", longitude="far")
    residents, programs = data
    other = economy.problem((residents, programs.assign(lng="west")), economy.DOLLARS)
    result = other.analyze("tuition", TRUTH, serial=True, draws=2, markets=["m1"])
    assert "tuition_map" not in result.tables
    assert any("There is no map" in note for note in result.analyses["tuition"]["notes"])


def test_the_examples_coordinates_change_nothing_else(small):
    placed = make_example("small", 0, features=["coordinates"])
    assert placed.residents.equals(small.residents)
    assert placed.programs.drop(columns=["lat", "lon"]).equals(small.programs)
