"""Slips in latitudes and longitudes, and true geographies that have none."""

import numpy as np
import pytest

from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.formulas.distance import Coordinate, check_coordinates
from medmatch_dist.data.warning_kinds.places import MISPLACED_ROWS
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.report.disclosure import masked
from tests.access import clinic
from tests.data.checks.geographies import COUNTRIES, towns
from tests.data.checks.reading import place, table, warnings_of
from tests.match.data.pairs import towns as market


def said(*sets):
    arguments = []
    for points in sets:
        rows = table(lat=points[:, 0], lon=points[:, 1])
        arguments += [Coordinate(rows, [name], rows.numbers(name)) for name in ("lat", "lon")]
    return warnings_of(check_coordinates, arguments)


def names(warning, code, cause):
    """Whether the `cause` is the warning's code, or is a slip that it names under `code`."""
    slips = MISPLACED_ROWS.parts["slip"]
    return warning.code == cause or (warning.code == code and slips[cause] in warning)


def both_sides(country, seed=0):
    rng = np.random.default_rng(seed)
    return towns(rng, country, 200), towns(rng, country, 40)


@pytest.mark.parametrize("country", COUNTRIES)
def test_a_true_geography_draws_nothing(country):
    homes, sites = both_sides(country)
    rng = np.random.default_rng(1)
    eastern = homes[homes[:, 1] > np.quantile(homes[:, 1], 0.8)]
    for others in homes, eastern, towns(rng, country, 200, 0.3), towns(rng, country, 200, 1):
        assert said(others, sites) == []
    assert said(np.column_stack([homes[:, 0], homes[:, 1] % 360]), sites) == []


@pytest.mark.parametrize(
    ("country", "slip", "cause"),
    [
        ("US", np.abs, "longitude"),
        ("Spain", np.abs, "longitude"),
        ("Britain", np.abs, "longitude"),
        ("Australia", np.abs, "latitude"),
        ("Indonesia", np.abs, "latitude"),
        ("Brazil", np.abs, "both"),
        ("Spain", np.fliplr, "exchanged"),
        ("Turkey", np.fliplr, "exchanged"),
        ("Colombia", np.fliplr, "input-polar-places"),
        ("US", np.radians, "input-radians"),
    ],
)
def test_a_slip_in_a_whole_table(country, slip, cause):
    homes, sites = both_sides(country)
    for sets in (slip(homes), sites), (homes, slip(sites)):
        (warning,) = said(*sets)
        assert names(warning, "input-places-apart", cause)


@pytest.mark.parametrize(
    ("country", "slip", "cause"),
    [
        ("US", lambda p: p * (1, -1), "longitude"),
        ("Australia", lambda p: p * (-1, 1), "latitude"),
        ("Spain", np.fliplr, "exchanged"),
        ("India", np.radians, "radians"),
        ("Spain", lambda p: p * 0.01 + (-31.4, -64.2), "input-remote-places"),
    ],
)
def test_a_slip_in_a_few_rows(country, slip, cause):
    homes, sites = both_sides(country)
    rows = [3, 17, 30]
    sites[rows] = slip(sites[rows])
    (warning,) = said(homes, sites)
    assert names(warning, "input-misplaced-rows", cause) and place(rows) in warning
    assert not set(masked(warning, 11).replace("5,000", "").replace("11", "")) & set("0123456789")


def test_a_fixed_point_without_its_sign():
    homes, _ = both_sides("US")
    rows = table(lat=homes[:, 0], lon=homes[:, 1])
    own = [Coordinate(rows, [name], rows.numbers(name)) for name in ("lat", "lon")]
    assert warnings_of(check_coordinates, [*own, 40.7, -74.0]) == []
    (warning,) = warnings_of(check_coordinates, [*own, 40.7, 74.0])
    assert "fixed point" in warning and names(warning, "input-places-apart", "longitude")


def test_the_match_model_is_checked():
    data = market.tables()
    data["residents"]["home_lon"] *= -1
    (warning,) = warnings_of(market.designed, "distance(lat, lon, home_lat, home_lon)", data)
    assert "'lat, lon', and residents.csv, column 'home_lat, home_lon'" in warning


def test_the_access_model_is_checked():
    tables, spec, _ = clinic.example(years=(2014,))
    tables = clinic.with_coordinates(tables)
    places = tables["patients"][["location", "latitude", "longitude"]].drop_duplicates()
    doctors = tables["physicians"].merge(places.set_axis(["location", "lat", "lon"], axis=1))
    spec["patient_utility"] = "visits + distance(latitude, longitude, lat, lon)"
    assert clinic.problem(tables | {"physicians": doctors}, spec).warnings == []
    wrong = tables | {"physicians": doctors.assign(lon=-doctors.lon)}
    (warning,) = clinic.problem(wrong, spec).warnings
    assert names(warning, "input-places-apart", "longitude")


def test_a_map_warns_only_of_columns_that_the_job_names():
    _, sites = both_sides("US")
    sites[5, 1] *= -1
    rows = table(lat=sites[:, 0], lon=sites[:, 1])
    named, unnamed = Policy.model_construct(latitude="lat"), Policy.model_construct()
    (warning,) = warnings_of(named.coordinates, rows)
    assert place([5]) in warning and named.coordinates(rows).notes == []
    assert warnings_of(unnamed.coordinates, rows) == []
    assert unnamed.coordinates(rows).notes == [warning]


def test_two_points_in_one_table():
    homes, sites = both_sides("US")
    rows = table(lat=homes[:40, 0], lon=homes[:40, 1], to_lat=sites[:, 0], to_lon=-sites[:, 1])
    for formula in "distance(lat, lon, to_lat, to_lon)", "distance(lat, lon, 40.7, 74)":
        (warning,) = warnings_of(table_design, rows, formula, "spec.demand")
        assert names(warning, "input-places-apart", "longitude")
    assert warnings_of(table_design, rows, "distance(lat, lon, to_lat, -to_lon)", "key") == []
