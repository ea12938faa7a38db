"""Residents who have no program, or are dropped: what happens, and that the advice works."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.data.warning_kinds import MARKET_LEFT_OUT
from tests.codes import the
from tests.match.likelihood.faults import market

MADE = market(0, programs=20, filled=1.2, markets=2, tastes="home")
PEOPLE, PLACES = MADE.residents.assign(score=np.sin(MADE.residents["rank"])), MADE.programs
ESTIMATORS = [{"priority": "rank"}, {"human_capital": "score"}]


def built(residents, programs=PLACES, keys=ESTIMATORS[0], utility="x", **options):
    return Problem(residents, programs, Spec(utility=utility, **keys), **options)


@pytest.mark.parametrize("mark", ["None", "none", "UNMATCHED", "Not matched", "---", "0", "-9"])
def test_a_mark_for_the_unmatched_is_not_taken_for_a_program(mark):
    marked = PEOPLE.fillna({"program": mark})
    with pytest.raises(InputError, match=r"unmatched, leave the cell blank, or .*missing_codes"):
        built(marked)
    declared = {"table": marked, "missing_codes": {"program": [mark]}}
    assert built(declared, missing="drop").markets.equals(built(PEOPLE).markets)


@pytest.mark.parametrize("mark", ["-", "N/A", "."])
def test_the_usual_marks_for_a_missing_value_mean_unmatched(mark):
    assert built(PEOPLE.fillna({"program": mark})).markets.equals(built(PEOPLE).markets)


def test_a_program_that_stands_for_the_unmatched_is_doubted():
    extra = PLACES.drop_duplicates("market").assign(program="Unmatched", capacity=99)
    problem = built(PEOPLE.fillna({"program": "Unmatched"}), pd.concat([PLACES, extra]))
    assert "'Unmatched'" in the("match-program-for-unmatched", problem.warnings)


def test_any_other_unknown_program_gets_both_remedies():
    with pytest.raises(InputError, match=r"correct the id.*unmatched, leave the cell blank"):
        built(PEOPLE.fillna({"program": "kein Platz"}))


@pytest.mark.parametrize("keys", ESTIMATORS)
def test_markets_in_which_nobody_matched(keys):
    outside = keys | {"outside_option": "1"}
    for each in keys, outside:
        with pytest.raises(InputError, match=r"^[^\n]*no resident has a program[^\n]*$"):
            built(PEOPLE.assign(program=None), keys=each)
    first = PEOPLE.market == "m0"
    blank = PEOPLE.assign(program=PEOPLE.program.where(first))
    with pytest.raises(InputError, match=r"nobody in market 'm1' has a program.*both tables\.$"):
        built(blank, keys=keys)
    kept = built(blank, keys=outside)
    assert kept.markets.index.tolist() == ["m0"]
    assert kept.warnings[0] == MARKET_LEFT_OUT(market="m1", has_both_sides=True)
    count = PEOPLE.program[first].isna().sum()
    assert the("match-unmatched-residents", kept.warnings).startswith(f"{count} ")
    with pytest.raises(
        InputError, match=rf"The {(~first).sum()} with no program .* nobody matched"
    ):
        built(blank[~first | blank.program.notna()], keys=outside)


@pytest.mark.parametrize("keys", ESTIMATORS)
def test_a_dropped_resident_takes_her_seat_but_terms_read_the_capacity_as_listed(keys):
    only = PEOPLE.market.eq("m0") & PEOPLE.program.eq(PLACES.query("capacity == 1").program.iloc[0])
    gone = only | (PEOPLE["rank"] % 5 == 0)
    assert PEOPLE.program[gone].isna().any()
    holed, terms = PEOPLE.assign(home=PEOPLE.home.mask(gone)), "same(area, home) + log({})"
    dropping = built(holed, PLACES, keys, terms.format("capacity"), missing="drop")
    seats = MADE._replace(residents=PEOPLE[~gone]).taken()
    by_hand = built(PEOPLE[~gone], PLACES.assign(capacity=seats), keys, terms.format("open"))
    markets = (each._model.design.markets for each in (dropping, by_hand))
    for mine, theirs in zip(*markets, strict=True):
        for name in "capacity", "observed", "program_values":
            np.testing.assert_array_equal(getattr(mine, name), getattr(theirs, name))
        np.testing.assert_equal(vars(mine.rule), vars(theirs.rule))


def test_a_dropped_resident_still_counts_against_the_capacity():
    crowded = PEOPLE.market.eq("m0") & PEOPLE.program.eq(
        PLACES.query("capacity == 3").program.iloc[0]
    )
    holed = PEOPLE.assign(rank=PEOPLE["rank"].mask(PEOPLE.index == crowded.idxmax()))
    short = PLACES.assign(
        capacity=PLACES.capacity.mask(PLACES.index == (PLACES.capacity == 3).idxmax(), 2)
    )
    with pytest.raises(InputError, match="3 residents for a capacity of 2"):
        built(holed, short, missing="drop")
    raised = built(holed, short, missing="drop", prepare=[{"kind": "raise_capacity"}])
    pd.testing.assert_frame_equal(raised.markets, built(holed, missing="drop").markets)
