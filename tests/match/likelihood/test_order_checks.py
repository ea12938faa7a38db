"""The warnings about the order and the seats: when they come, and that their advice works."""

import numpy as np
import pandas as pd
import pytest

from tests.match.known_utility import SPREAD
from tests.match.likelihood import faults
from tests.match.likelihood.faults import as_advised, fault, market, named, turned

X = "utility:x"
CLEAN = market(0, programs=100, seats=(2, 4))


def slope(result):
    return result.parameters.estimate[X]


@pytest.fixture(scope="module")
def right():
    return CLEAN.fit()


@pytest.mark.parametrize("spoil", [faults.with_extra_seats, faults.with_extra_programs])
def test_seats_that_were_never_open_are_named_and_the_remedy_works(spoil, right):
    made = spoil(CLEAN, 8, 0)
    result = made.fit()
    assert fault(right) is None and right.diagnostics["seats_passed_over"] == {}
    assert fault(result) == "seats"
    flags = named(made, result)
    assert (made.programs.open < made.programs.capacity)[flags].all()
    assert all(repr(name) in result.warnings[0] for name in made.programs.program[flags])
    mended = as_advised(made, result).fit()
    assert fault(mended) is None
    estimates = (each.parameters.estimate[[X, SPREAD]] for each in (result, mended, right))
    before, after, target = estimates
    assert (before - target).abs().max() > 0.2 and (after - target).abs().max() < 0.05


def test_a_reversed_order_is_told_from_the_seats_that_it_seems_to_pass_over():
    made = turned(faults.with_extra_seats(market(1, programs=100, seats=(2, 4), filled=0.9), 8, 0))
    result = made.fit()
    assert fault(result) == "reversed" and result.diagnostics["seats_passed_over"] == {}


@pytest.mark.slow
def test_removing_residents_by_hand_is_noticed_in_each_market():
    whole = market(0, programs=100, seats=(2, 4), filled=0.95, markets=2)
    made = faults.without_residents(whole, 0.2, 0)
    result = made.fit()
    assert fault(result) == "seats" and "in market 'm0'" in result.warnings[0]
    assert set(result.diagnostics["seats_passed_over"]) == {"m0", "m1"}
    target = slope(whole.fit())
    assert slope(result) < 0.6 * target
    assert slope(as_advised(made, result).fit()) == pytest.approx(target, abs=0.15)


@pytest.mark.slow
def test_under_a_quota_neither_order_fits_and_separate_markets_do():
    made = market(0, seats=(4, 4), quota=0.25)
    given, opposite = made.fit(), turned(made).fit()
    assert opposite.log_likelihood > given.log_likelihood + 7 and slope(opposite) < 0
    assert fault(given) == fault(opposite) == "misfit"
    places = made.programs
    seats = {0: places.capacity - places.reserved, 1: places.reserved}
    apart = made._replace(
        residents=made.residents.assign(market=made.residents.group),
        programs=pd.concat([places.assign(market=k, capacity=own) for k, own in seats.items()]),
    ).fit()
    assert fault(apart) is None and slope(apart) == pytest.approx(faults.TRUTH, abs=0.25)


@pytest.mark.slow
def test_a_quota_at_small_programs_is_not_taken_for_a_reversed_order():
    assert [fault(market(seed, quota=0.25).fit()) for seed in range(3)] == ["misfit"] * 3


@pytest.mark.slow
def test_a_plain_logit_is_not_blamed_on_the_order():
    made = market(0, programs=60, seats=(3, 11), filled=0.9, spread=2.0)
    assert fault(made.fit(fixed={SPREAD: 0.0})) is None
    assert fault(turned(made).fit(fixed={SPREAD: 0.0})) == "reversed"


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        {"filled": 0.97},
        {"filled": 0.2},
        {"filled": 1.2},
        {"filled": 0.95, "available": 0.3},
        {"filled": 1.2, "outside": True},
        {"filled": 0.9, "tastes": "normal"},
        {"filled": 0.9, "tastes": "hidden home"},
    ],
    ids=str,
)
def test_sound_markets_draw_none_of_them(design):
    assert [fault(market(seed, programs=80, **design).fit()) for seed in range(3)] == [None] * 3


@pytest.mark.slow
def test_names_units_and_the_order_of_rows_do_not_matter():
    made = faults.with_extra_seats(CLEAN, 8, 0)
    other = made._replace(
        residents=made.residents.assign(rank=7.5 * made.residents["rank"] - 99)[::-1],
        programs=made.programs.assign(x=5 - 1000 * made.programs.x)[::-1],
    )
    np.testing.assert_array_equal(named(made, made.fit()), named(other, other.fit())[::-1])


@pytest.mark.slow
@pytest.mark.parametrize("utility", ["madrid", "C(spec) + madrid + barcelona"])
def test_spains_choices_pass_with_fewer_terms(utility, reference_data):
    made = faults.spain(reference_data / "mir")
    made = made._replace(spec=made.spec | {"utility": utility})
    assert [fault(made.fit()), fault(turned(made).fit())] == [None, "reversed"]


@pytest.mark.slow
def test_spains_choices(reference_data):
    made = faults.spain(reference_data / "mir")
    right, spoilt = made.fit(), faults.with_extra_seats(made, 14, 0)
    result = spoilt.fit()
    assert [fault(each) for each in (right, turned(made).fit(), result)] == [
        None,
        "reversed",
        "seats",
    ]
    mended = as_advised(spoilt, result).fit().parameters.estimate
    np.testing.assert_allclose(mended, right.parameters.estimate, atol=0.1)
