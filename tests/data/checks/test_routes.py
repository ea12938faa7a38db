"""What routing programs write for no route, and the zeros that are true."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.checks.routes import Trips
from tests.access import clinic
from tests.codes import issued
from tests.data.checks.reading import place, warnings_of
from tests.match.data.pairs import towns

CODE = "input-no-route"


def lengths(rng, count=20):
    points = rng.uniform(0, 200, (count, 2))
    return np.linalg.norm(points[:, None] - points, axis=2)


def flagged(matrix, has_places=True):
    """The column has a name that says nothing, so only its values count."""
    origins, destinations = np.indices(matrix.shape).reshape(2, -1)
    is_same = (origins == destinations) & has_places
    trips = Trips(origins, destinations, 1.0 * matrix.ravel(), "x", is_same)
    return trips.without_route().reshape(matrix.shape)


@pytest.mark.parametrize("code", [0, -1, 1440, 3579140, 1.8e300])
@pytest.mark.parametrize("unit", [1, 1 / 60])
def test_exactly_the_coded_rows_are_found(code, unit):
    rng = np.random.default_rng(0)
    true = lengths(rng)
    is_island = np.arange(20) == 3
    for is_coded in (true > 100) & (rng.random(true.shape) < 0.1), is_island ^ is_island[:, None]:
        assert (flagged(unit * np.where(is_coded, code, true + 8)) == is_coded).all()


def test_false_zeros_among_true_ones_in_a_table_of_pairs():
    rng = np.random.default_rng(0)
    true = lengths(rng)[np.ix_(rng.integers(20, size=60), rng.integers(20, size=25))]
    is_coded = (true > 120) & (rng.random(true.shape) < 0.1)
    assert (true == 0).any() and not flagged(true, False).any()
    assert (flagged(np.where(is_coded, 0, true), False) == is_coded).all()


@pytest.mark.parametrize("seed", range(2))
def test_true_values_draw_nothing(seed):
    rng = np.random.default_rng(seed)
    true, twins = lengths(rng), np.append(0, np.arange(19))
    is_remote = np.arange(20) == 0
    for matrix in [
        true[np.ix_(twins, twins)],  # two names for one place
        (true / 60).round(),
        true + 4000 * (is_remote ^ is_remote[:, None]),
        np.maximum(true - 60, 0),  # a toll
        rng.poisson(true / 50),  # changes of train
        rng.poisson(2000 / (10 + true) ** 1.2),  # commuters
        true < 80,
        rng.integers(3, 11, true.shape) * (rng.random(true.shape) < 0.8),  # a score, or none
    ]:
        assert not flagged(matrix).any() and not flagged(matrix, False).any()


@pytest.mark.parametrize(("role", "column"), [("distances", "miles"), ("pairs", "cost")])
@pytest.mark.parametrize("code", [0, 2147483.6])
def test_the_match_model(role, column, code):
    data = towns.tables()
    assert warnings_of(towns.designed, column, data) == []
    row = int(data[role][column].idxmax())
    data[role].loc[row, column] = code
    (warning,) = warnings_of(towns.designed, column, data)
    assert warning.code == CODE and f"column {column!r}, {place([row])}" in warning


@pytest.mark.parametrize("code", [0, 59652.3])
def test_each_remedy_in_the_access_model(code):
    tables, spec, truth = clinic.example(years=(2014,))
    routes = tables["distances"]
    row = int(routes.hours.idxmax())
    trips = (
        tables["pairs"]
        .merge(tables["patients"])
        .merge(tables["physicians"], on=["market", "physician"])
    )
    is_on_route = (trips.location_x == routes.origin[row]) & (
        trips.location_y == routes.destination[row]
    )
    tables["pairs"] = tables["pairs"][~is_on_route]
    coded = routes.assign(hours=routes.hours.mask(routes.index == row, code))

    def problem(distances):
        return clinic.problem(tables | {"distances": distances}, spec)

    (warning,) = problem(coded).warnings
    assert warning.code == CODE and place([row]) in warning
    assert problem({"table": coded, "not_missing": {"hours": [code]}}).warnings == []
    marked = problem(coded.assign(available=routes.index != row))
    assert marked.warnings == []
    assert marked.log_likelihood(truth) == problem(routes.drop(row)).log_likelihood(truth)


def test_the_step_that_averages_travel_times():
    true = lengths(np.random.default_rng(0), 12) + 5
    origins, destinations = np.indices(true.shape).reshape(2, -1)
    areas = pd.DataFrame({"area": range(12), "location": np.arange(12) // 2, "population": 10})
    is_cut = (origins < 2) & (destinations >= 10)
    times = pd.DataFrame({"origin": origins, "destination": destinations})
    times["t"] = np.where(is_cut, 0, true.ravel())
    steps = [{"kind": "travel_times", "values": ["t"]}]
    with issued(CODE):
        mm.access.tables_from_records(steps, areas=areas, area_times=times)
    made = mm.access.tables_from_records(
        steps, areas=areas, area_times=times.assign(available=~is_cut)
    )
    means = true.reshape(6, 2, 6, 2).mean(axis=(1, 3))
    assert made["distances"].t.to_numpy() == pytest.approx(np.delete(means.ravel(), 5))


def test_the_step_that_limits_a_persons_physician_by_distance():
    routes = pd.DataFrame([(a, b, 5.0 + 10 * abs(a - b)) for a in range(6) for b in range(6)])
    routes.columns = ["origin", "destination", "minutes"]
    tables = {
        "people": pd.DataFrame({"person": ["a", "b"], "year": 2014, "location": [0, 5]}),
        "physicians": pd.DataFrame({"physician": ["D"], "year": 2014, "location": 5}),
        "visits": pd.DataFrame({"person": ["a", "b"], "year": 2014, "physician": "D", "fee": 1}),
    }
    steps, is_cut = [{"kind": "matches", "distance": "minutes", "limit": 30}], routes.index == 5
    coded = routes.assign(minutes=routes.minutes.mask(is_cut, 0))
    with issued(CODE):
        mm.access.tables_from_records(steps, distances=coded, **tables)
    marked = routes.assign(minutes=routes.minutes.mask(is_cut), available=~is_cut)
    made = mm.access.tables_from_records(steps, distances=marked, **tables)
    assert made["people"].physician.tolist() == ["", "D"]
