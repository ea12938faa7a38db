"""Availability in the distances table or under another name, and tables that are matrices."""

import numpy as np
import pytest

import medmatch_dist as mm
from medmatch_dist.data.warning_kinds.pairs import UNREAD_AVAILABILITY
from medmatch_dist.match import Columns
from tests.access import clinic
from tests.codes import codes
from tests.data.checks.reading import warnings_of
from tests.match.data.pairs import towns

CODE, REMEDIES = "input-unread-availability", UNREAD_AVAILABILITY.parts["remedy"]


def choice_sets(data, utility="size", **keys):
    _, design = towns.designed(utility, data, columns=Columns(**keys))
    return np.array([market.choice_sets()[:, :7] for market in design.markets])


def trips_of(data):
    """Each row of the pairs table with its two locations, and whether it is a match."""
    residents = data["residents"].rename(columns={"location": "origin", "program": "own"})
    programs = data["programs"].rename(columns={"location": "destination"})
    trips = data["pairs"].merge(residents, how="left").merge(programs, how="left")
    return trips.assign(is_match=trips.own == trips.program)


def with_closed_routes():
    """The tables with every route closed that no match uses, and the same by pairs."""
    data = towns.tables()
    trips = trips_of(data)
    is_open = trips.groupby(["origin", "destination"]).is_match.transform("any")
    routes = trips.assign(available=1 * is_open)[["origin", "destination", "available"]]
    data["distances"] = data["distances"].merge(routes.drop_duplicates())
    data["distances"].loc[data["distances"].available == 0, "miles"] = np.nan
    return data, is_open.to_numpy().reshape(2, 24, 8)[..., :7]


def test_the_distances_restrict_choices_alone_or_with_the_pairs():
    data, is_open = with_closed_routes()
    assert not is_open.all()
    assert (choice_sets(data, "miles") == is_open).all()
    renamed = data | {"distances": data["distances"].rename(columns={"available": "road"})}
    assert (choice_sets(renamed, "miles", available="road") == is_open).all()
    pairs = towns.restricted()["pairs"]
    both = is_open & (pairs.available == 1).to_numpy().reshape(2, 24, 8)[..., :7]
    assert (choice_sets(data | {"pairs": pairs}, "miles + fit") == both).all()
    fewer = data["pairs"][np.pad(is_open, [(0, 0), (0, 0), (0, 1)]).ravel()]
    assert (choice_sets(data | {"pairs": fewer}, "fit") == is_open).all()


@pytest.mark.parametrize(("value", "words"), [(0, "have a match, but"), (None, "missing value")])
def test_a_route_that_a_match_uses_must_be_open(value, words):
    data, _ = with_closed_routes()
    routes = data["distances"]
    row = routes.available.idxmax()
    data["distances"] = routes.assign(available=routes.available.mask(routes.index == row, value))
    with pytest.raises(mm.InputError, match=f"'available', row {row + 1}: .*{words}"):
        choice_sets(data)


def pointed_at(data):
    def read():
        joined, _ = towns.designed("cost", data)
        joined.choices.unused_table_warnings(["pairs", "distances"])

    return warnings_of(read)


def test_another_name_in_the_match_model():
    data, flags = towns.tables(), towns.restricted()["pairs"].available
    is_match, rng = trips_of(data).is_match, np.random.default_rng(0)

    def with_pairs(**columns):
        return data | {"pairs": data["pairs"].assign(**columns)}

    (warning,) = pointed_at(with_pairs(z=flags))
    assert "column 'z'" in warning and REMEDIES["name"] in warning
    assert (
        choice_sets(with_pairs(z=flags), available="z") == choice_sets(towns.restricted())
    ).all()
    for values in 1 - flags, flags.map({0: "no", 1: "yes"}), flags.replace(0, None):
        (warning,) = pointed_at(with_pairs(z=values))
        assert REMEDIES["add"] in warning
    one_closed = flags.index != flags.idxmin()
    assert codes(pointed_at(with_pairs(eligible=one_closed))) == [CODE]
    coin = rng.integers(2, size=len(flags))
    assert not pointed_at(
        with_pairs(z=one_closed, y=is_match, interviewed=flags, bus_available=coin)
    )
    assert not pointed_at(with_pairs(available=flags, z=flags))


@pytest.mark.slow
def test_another_name_in_the_access_model():
    tables, spec, truth = clinic.example(years=(2014,))
    everyone = tables["patients"][["market", "type"]].merge(
        tables["physicians"][["market", "physician"]]
    )
    pairs = everyone.merge(tables["pairs"], how="left").fillna(0)
    flags = (pairs.matches > 0) | (np.random.default_rng(0).random(len(pairs)) < 0.5)

    def problem(columns=None, **more):
        return clinic.problem(tables | {"pairs": pairs.assign(**more)}, spec, columns=columns)

    (warning,) = problem(z=flags).warnings
    assert warning.code == CODE and REMEDIES["name"] in warning
    named = problem({"available": "z"}, z=flags)
    assert named.warnings == []
    assert named.log_likelihood(truth) == problem(available=flags).log_likelihood(truth)


def wide(table, rows, columns, values):
    return table.pivot(index=rows, columns=columns, values=values).reset_index()


def test_a_matrix_is_called_one():
    data, (tables, spec, _) = towns.tables(), clinic.example(years=(2014,))
    square = wide(data["distances"], "origin", "destination", "miles")
    for change in [
        {"distances": square},
        {"distances": square.drop(columns="origin").add_prefix("X")},
        {"pairs": wide(data["pairs"], ["market", "resident"], "program", "fit")},
        {"pairs": wide(data["pairs"], ["market", "program"], "resident", "fit")},
    ]:
        with pytest.raises(mm.InputError, match=r"is a matrix.*a row for each pair"):
            towns.designed("size", data | change)
    for change in [
        {"distances": wide(tables["distances"], "origin", "destination", "hours")},
        {"pairs": wide(tables["pairs"], ["market", "type"], "physician", "matches")},
    ]:
        with pytest.raises(mm.InputError, match=r"is a matrix.*a row for each pair"):
            clinic.problem(tables | change, spec)
    melted = square.melt("origin", var_name="destination", value_name="miles")
    right, reshaped = (
        towns.designed("miles", each) for each in (data, data | {"distances": melted})
    )
    assert towns.stored(*right, "miles") == towns.stored(*reshaped, "miles")
