"""What `spec.priority` refuses, and what it doubts before estimating."""

import pytest

from medmatch_dist import InputError
from medmatch_dist.match import Moments
from tests.codes import having
from tests.match.extended import IDIOSYNCRATIC
from tests.match.known_utility import economy
from tests.match.likelihood.by_hand import problem

MADE = economy(0, programs=12, seats=(2, 4), filled=1.2)


def with_ranks(ranks):
    return MADE._replace(residents=MADE.residents.assign(rank=ranks))


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("human_capital", "x1"),
        ("human_capital_sd_by", "foreign"),
        ("negative", "rank"),
        ("random_coefficients", ["size"]),
        ("idiosyncratic_tastes", False),
    ],
)
def test_keys_of_the_other_estimator_are_refused(key, value):
    with pytest.raises(InputError, match=rf"spec\.{key}\b"):
        problem(MADE, {key: value})


def test_so_are_its_settings_all_at_once():
    with pytest.raises(InputError) as error:
        problem(MADE, None, {"moments": Moments(center=False)}, draws=5, fixed={IDIOSYNCRATIC: 1.0})
    named = [line.split()[0] for line in str(error.value).splitlines()]
    assert named == ["moments.center", "estimate.draws", "estimate.fixed:"]


def test_every_row_of_a_tie_is_named():
    ranks = MADE.residents["rank"].copy()
    ranks[7] = ranks[2]
    with pytest.raises(InputError, match=r"'rank', rows 3, 8: a tie.*Break the ties"):
        problem(with_ranks(ranks))


def test_an_unmatched_resident_who_had_a_seat_to_choose_is_refused():
    ranks = MADE.residents["rank"].copy()
    last = ranks.idxmax()
    ranks[last] = 0
    with pytest.raises(
        InputError, match=rf"row {last + 1}: no program.*order\. If.*outside_option"
    ):
        problem(with_ranks(ranks))
    with pytest.raises(InputError, match="The opposite order would explain it"):
        problem(with_ranks(-MADE.residents["rank"]))
    assert problem(with_ranks(ranks), {"outside_option": "1"}).parameter_names


def test_doubts_about_the_seats():
    inferred = problem(MADE._replace(programs=MADE.programs.drop(columns="capacity")))
    assert having("order-no-capacity", inferred.warnings)
    single = problem(economy(0, programs=30, seats=(1, 1)))
    assert having("order-single-seats", single.warnings)
