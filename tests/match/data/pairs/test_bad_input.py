"""Slips in pair covariates and their tables, and what the user is told."""

import pandas as pd
import pytest

from medmatch_dist import limits
from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.errors import InputError
from medmatch_dist.match import Columns
from tests.codes import having, the
from tests.match.data.pairs.towns import designed, problem, restricted, tables

DISTANCE = "distance(lat, lon, home_lat, home_lon)"


def put(row, column, value):
    return lambda t: t.assign(**{column: t[column].astype(object).mask(t.index == row, value)})


def refusal(utility, data, build=designed, **keywords):
    with pytest.raises(InputError) as error:
        build(utility, data, **keywords)
    return str(error.value)


@pytest.mark.parametrize(
    ("utility", "words"),
    [
        ("log(abs(east - born))", ["'born', row 1; with", "'east', row 1:", "log of zero"]),
        ("log(miles)", ["distances.csv, column 'miles', row 1:", "log1p()"]),
        ("I(1 / cost > 2)", ["pairs.csv, column 'cost', row 1:", "no finite value"]),
        ("I(log(born - 1) * size)", ["residents.csv, column 'born', rows 1, 7", "log of zero"]),
        ("distance(lat, home_lat, lon, home_lon)", ["one point has a coordinate from each"]),
        ("distance(lat, lon, 10 * miles, fit)", ["'miles'", "130 is no latitude"]),
        ("distance(lat, lon, home_lon, home_lat)", ["home_lon comes before home_lat"]),
        ("I(location * fit)", ["resident.location or program.location"]),
        ("I(kind == home)", ["never equal", "'city'", "'NY'"]),
        ("I((tie == 'alumnus') * score)", ["Did you mean 'alumna'"]),
        ("mile", ["Did you mean 'miles'"]),
        ("origin", ["not a covariate"]),
        ("log1p(band)", ["column 'band'", "not a number"]),
    ],
)
def test_slips_in_a_formula(utility, words):
    message = refusal(utility, tables())
    assert all(word in message for word in words), message


@pytest.mark.parametrize(
    ("role", "change", "words"),
    [
        ("residents", put(4, "home_lat", 404.5), ["'home_lat', row 5", "404.5 is no latitude"]),
        ("residents", put(4, "home_lat", None), ["'home_lat', row 5", "missing value"]),
        ("residents", put(4, "location", "5"), ["origin '5'", "It has '05', and not '5'"]),
        ("residents", lambda t: t.drop(columns="location"), ["columns.resident_location"]),
        ("residents", lambda t: t.drop(columns="resident"), ["columns.resident"]),
        ("programs", lambda t: t.assign(fit=1), ["program.fit or pairs.fit"]),
        ("pairs", lambda t: t.assign(miles=1), ["distances.miles or pairs.miles"]),
        ("distances", lambda t: t.query("origin <= destination"), ["'02'", "opposite direction"]),
        ("distances", lambda t: t.query("origin != destination"), ["to itself", "6 such pairs"]),
        ("distances", lambda t: t.drop([1, 6]), ["origin '01' and destination '02'", "Add the"]),
        ("distances", lambda t: pd.concat([t, t[3:4]]), ["rows 4, 37", "more than once"]),
        (
            "distances",
            put(1, "miles", "NA"),
            ["'miles', row 2", "origin '01' and destination '02'"],
        ),
        ("distances", lambda t: t.rename(columns={"origin": "from"}), ["columns.origin"]),
        ("pairs", lambda t: t.drop(9), ["resident 'r01' and program 'p1'", "market 'a'"]),
        ("pairs", lambda t: t.query("available == 1"), ["no row for", "available = 0"]),
        ("pairs", lambda t: t.assign(program=t.program.str.upper()), ["has 'P0', and not 'p0'"]),
        ("pairs", lambda t: t.assign(market=t.market.str.upper()), ["has 'A', and not 'a'"]),
        ("pairs", lambda t: t.drop(columns="market"), ["no column 'market'", "more than one"]),
        ("pairs", lambda t: pd.concat([t, t[:1]]), ["rows 1, 385", "'r00' and program 'p0'"]),
        ("pairs", put(3, "resident", ""), ["'resident', row 4", "blank"]),
        ("pairs", put(3, "available", None), ["'available', row 4", "'r00' and program 'p3'"]),
        ("pairs", put(3, "available", 2), ["'available', row 4", "2 is not 0 or 1"]),
        ("pairs", put(3, "available", "maybe"), ["'available', row 4", "Write 1 if"]),
        ("pairs", lambda t: t.assign(available=1 - t.available), ["are matched, but"]),
        ("pairs", lambda t: t.assign(available=1), ["column 'fit'", "missing value for resident"]),
    ],
)
def test_slips_in_a_table(role, change, words):
    data = restricted()
    message = refusal(f"fit + miles + {DISTANCE}", data | {role: change(data[role])})
    assert all(word in message for word in words), message


def test_a_pair_is_never_dropped():
    data = tables()
    data["pairs"] = put(3, "fit", None)(data["pairs"])
    message = refusal("fit", data, problem, missing="drop")
    assert "'fit', row 4" in message and 'missing = "drop" does not apply' in message


def test_the_match_itself_is_no_choice_set():
    data = tables()
    own = data["pairs"][["market", "resident"]].merge(data["residents"], how="left").program
    data["pairs"] = data["pairs"].assign(available=own == data["pairs"].program)
    assert "only the matched pairs are available" in refusal("fit", data)


def test_keys_that_do_not_go_with_the_terms():
    data = tables()
    instrument = {"salary": "pay", "instruments": ["lat"]}
    assert f"through {DISTANCE}" in refusal(DISTANCE, data, spec=instrument)
    assert "Only the residents' own" in refusal("size", data, spec={"human_capital": "fit"})
    assert "has no column 'ok'" in refusal("fit", data, columns=Columns(available="ok"))
    del data["pairs"], data["distances"]
    assert "Set data.pairs" in refusal("size", data, columns=Columns(available="ok"))
    data["programs"] = data["programs"].assign(idiosyncratic=data["programs"]["size"])
    tastes = {"random_coefficients": ["idiosyncratic"], "idiosyncratic_tastes": True}
    assert "Rename the column" in refusal("idiosyncratic", data, spec=tastes)


def test_pairs_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 6000)
    monkeypatch.setattr(limits, "check_terms", lambda *_, **__: None)  # they would not fit either
    assert "The largest is I(score * size)." in refusal("miles + I(score * size)", tables())


def test_coordinates_that_are_probably_not_the_ones_meant_draw_a_warning():
    data = tables()
    data["residents"].loc[2, ["home_lat", "home_lon"]] = 0.0
    with collected_warnings() as found:
        designed(DISTANCE, data)
    (warning,) = found.texts
    assert warning.code == "input-zero-coordinates" and "'home_lat, home_lon', row 3" in warning
    # A merged export has the coordinates of each resident's own program.
    data["residents"] = data["residents"].merge(
        data["programs"][["market", "program", "lat", "lon"]]
    )
    with collected_warnings() as found:
        designed(f"{DISTANCE}:size", data)
    assert any("program.lat" in text for text in having("match-column-in-both-tables", found.texts))


def test_unused_tables_and_rows_are_reported():
    data = tables()
    data["pairs"].loc[384] = ["a", "r77", "p0", 1.0, 1.0, "none"]
    built = problem("size", data)
    assert "column 'resident', row 385" in the("match-pair-with-unknown-id", built.warnings)
    pairs, distances = having("match-unused-table", built.warnings)
    assert "(cost, fit, tie)" in pairs and "(miles, band)" in distances
    assert any("has no column 'available'" in note for note in built.notes)
