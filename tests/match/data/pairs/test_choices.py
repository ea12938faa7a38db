"""Restricted choice sets, and who may be unmatched."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.errors import InputError
from medmatch_dist.match import Estimate
from medmatch_dist.match.data.warning_kinds import NO_PARTNER, UNMATCHED
from tests.codes import having, the
from tests.match.data.pairs.towns import designed, problem, restricted, tables

OUTSIDE = {"outside_option": "1"}


def with_unmatched(data, *rows):
    data["residents"].loc[list(rows), "program"] = None
    return data


def offer(data, resident, programs):
    """Make just these programs available to one resident of market a."""
    pairs = data["pairs"]
    hers = (pairs.market == "a") & (pairs.resident == resident)
    pairs.loc[hers, "available"] = 1 * pairs.program[hers].isin(programs)
    return data


def test_the_choice_sets_are_those_of_the_table():
    data = restricted()
    expected = data["pairs"].query("program != 'p7'").available.to_numpy().reshape(2, 24, 7)
    data["pairs"] = data["pairs"].query("program != 'p7'").sample(frac=1, random_state=0)
    sets = np.array([market.choice_sets() for market in designed("fit", data)[1].markets])
    assert (sets[:, :, :7] == expected).all() and not sets[:, :, 7].any()


def test_choice_sets_that_repeat_are_stored_once():
    data = tables()
    data["pairs"] = data["pairs"].assign(available=1)
    own = data["residents"].program[0]
    first, second = designed("fit", offer(data, "r00", [own]))[1].markets
    assert first.available.table.shape == (2, 2) and second.available is None


def test_distances_are_needed_only_for_available_pairs():
    data = tables()
    data["pairs"] = data["pairs"].assign(available=1)
    own = data["residents"].program[0]
    data["residents"].loc[0, "location"] = "77"
    data["distances"].loc[36] = ["77", data["programs"].location[int(own[1])], 5.0, "far"]
    with pytest.raises(InputError, match="no row for origin '77'"):
        designed("miles", data)
    market = designed("miles", offer(data, "r00", [own]))[1].markets[0]
    assert market.pairs[1].at(0, int(own[1])) == 5


def test_a_resident_may_be_unmatched_if_her_available_programs_are_full():
    data = restricted()
    data["residents"].loc[48] = data["residents"].loc[0].replace({"r00": "r99"})
    data = with_unmatched(data, 48)
    rows = data["pairs"].query("market == 'a' and resident == 'r00'").assign(resident="r99")
    data["pairs"] = pd.concat([data["pairs"], rows], ignore_index=True)
    taken = data["residents"].query("market == 'a'").program.value_counts()
    seats = data["programs"].query("market == 'a' and capacity > 0").set_index("program").capacity
    full = [*seats.index[taken.reindex(seats.index) == seats]]
    assert 0 < len(full) < 7
    warnings = problem("size", offer(data, "r99", full)).warnings
    assert UNMATCHED.parts["reason"]["restricted"] in the(UNMATCHED.code, warnings)
    warnings = problem("size", data, spec=OUTSIDE).warnings
    assert having("match-nobody-declines", warnings)
    warnings = problem("size", offer(data, "r99", [])).warnings
    assert f"row 49: {NO_PARTNER.parts['side']['resident']}" in the(NO_PARTNER.code, warnings)
    with pytest.raises(InputError, match=r"nobody .* who could choose a program is unmatched"):
        designed("size", data, spec=OUTSIDE)
    with pytest.raises(InputError, match=r"row 49: .* every seat that is available to her"):
        designed("size", offer(data, "r99", seats.index))


def test_unmatched_residents_beside_empty_seats_need_an_outside_option():
    data = with_unmatched(tables(), 1, 5, 30)
    markets = r"\(2 in market 'a', 1 in market 'b'\)"
    with pytest.raises(InputError, match=rf"rows 2, 6, 31: .*{markets}.*spec\.outside_option"):
        designed("size", data)
    built = problem("size", data, spec=OUTSIDE)
    assert [(m.observed < 0).sum() for m in built._model.design.markets] == [2, 1]
    assert UNMATCHED(count=3, reason="outside") in built.warnings
    assert not having("match-nobody-declines", built.warnings)
    with pytest.raises(InputError, match=r"move it to spec\.outside_option"):
        designed("score", data, spec=OUTSIDE)


def test_an_outside_option_needs_someone_unmatched_in_the_estimation():
    with pytest.raises(InputError, match="Add a row for each unmatched applicant"):
        designed("size", spec=OUTSIDE)
    data, holdout = with_unmatched(tables(), 30), Estimate(holdout=["b"])
    with pytest.raises(InputError, match=r"outside estimate\.holdout"):
        problem("size", data, spec=OUTSIDE, estimate=holdout)
