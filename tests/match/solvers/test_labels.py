"""Labelled tables, rank-order lists and lotteries, against the same markets as plain arrays."""

import warnings
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import competitive_equilibrium, deferred_acceptance, stable_match
from tests.codes import codes

# These small markets have small whole utilities, which may happen to look like ranks.
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*match-looks-like-ranks")


def market(seed):
    """A market with many ties and unavailable pairs."""
    rng = np.random.default_rng(seed)
    shape = rng.integers(1, 13), rng.integers(1, 6)
    rows, columns = [f"r{k}" for k in range(shape[0])], [f"p{k}" for k in range(shape[1])]
    wants, wanted = (
        pd.DataFrame(rng.choice([-np.inf, 1, 2, 3, 4], shape), rows, columns) for _ in range(2)
    )
    ability = pd.Series(rng.integers(0, 4, shape[0]), rows)
    return rng, wants, wanted, ability, pd.Series(rng.integers(0, 4, shape[1]), columns)


def shuffled(table, rng):
    return table.iloc[tuple(map(rng.permutation, table.shape))]


def named(assignment, table):
    programs = [*table.columns, None]
    return {resident: programs[k] for resident, k in zip(table.index, assignment, strict=True)}


def as_lists(table):
    return {
        name: [list(row.index[row == value]) for value in (4, 3, 2, 1)]
        for name, row in table.iterrows()
    }


@pytest.mark.parametrize("seed", range(15))
def test_the_order_of_later_tables_changes_nothing(seed):
    rng, wants, wanted, ability, seats = market(seed)
    mixed = shuffled(seats, rng)
    expected = deferred_acceptance(wants.values, wanted.values, seats.values)
    for other in shuffled(wanted, rng), shuffled(wanted, rng).T:
        found = deferred_acceptance(wants, other, mixed.to_dict())
        assert isinstance(found, np.ndarray) and (found == expected).all()
    expected = stable_match(wants.values, ability.values, seats.values)
    assert (stable_match(wants, shuffled(ability, rng), mixed) == expected).all()
    expected = competitive_equilibrium(wants.values, seats.values)
    np.testing.assert_equal(tuple(competitive_equilibrium(wants, mixed)), tuple(expected))


@pytest.mark.parametrize("lottery", [None, 7])
@pytest.mark.parametrize("seed", range(15))
def test_lists_give_the_match_of_their_utilities(seed, lottery):
    _, wants, wanted, ability, seats = market(seed)
    lists = as_lists(wants), as_lists(wanted.T), seats.to_dict()
    for side in "residents", "programs":
        expected = deferred_acceptance(wants, wanted, seats, side, lottery=lottery)
        assert deferred_acceptance(*lists, side, lottery=lottery) == named(expected, wants)
    expected = stable_match(wants, ability, seats, lottery=lottery)
    assert stable_match(pd.Series(lists[0]), ability, seats, lottery=lottery) == named(
        expected, wants
    )


@pytest.mark.parametrize("seed", range(15))
def test_a_lottery_is_stable_and_ignores_the_order_of_every_table(seed):
    rng, wants, wanted, _, seats = market(seed)
    match, mixed = deferred_acceptance(wants, wanted, seats, lottery=seed), shuffled(wants, rng)
    again = deferred_acceptance(mixed, wanted, seats, lottery=seed)
    assert named(again, mixed) == named(match, wants)
    u, v = wants.values, wanted.values
    has = np.where(match >= 0, u[np.arange(len(u)), match], -np.inf)
    for j, count in enumerate(seats):
        members = v[match == j, j]
        assert len(members) <= count and np.isfinite([*members, *has[match == j]]).all()
        cutoff = members.min(initial=np.inf) if len(members) == count else -np.inf
        assert not ((u[:, j] > has) & (v[:, j] > cutoff)).any()
    drawn, plain = (competitive_equilibrium(wants, seats, lottery=each) for each in (seed, None))
    assert (drawn.tuition == plain.tuition).all() and (drawn.payoff == plain.payoff).all()
    placed = np.flatnonzero(drawn.assignment >= 0)
    own = drawn.assignment[placed]
    assert (u[placed, own] == drawn.payoff[placed] + drawn.tuition[own]).all()


def test_a_lottery_is_fair_where_the_default_favours_the_first():
    same = np.ones((3, 2))
    assert deferred_acceptance(same, same, [1, 1]).tolist() == [0, 1, -1]
    counts = Counter(tuple(deferred_acceptance(same, same, [1, 1], lottery=k)) for k in range(600))
    assert len(counts) == 6 and all(abs(count - 100) < 4 * 9.13 for count in counts.values())


WANTS = pd.DataFrame([[2, 1], [2, 1]], ["ann", "bo"], [10, 20])


def test_labels_that_are_only_row_numbers_are_paired_by_position():
    assert stable_match(WANTS, pd.Series([0, 1]), pd.Series([1, 1])).tolist() == [1, 0]
    assert stable_match(WANTS.values, pd.Series([0, 1], [9, 4]), {1: 2, 0: 0}).tolist() == [1, 1]


def test_a_number_and_its_text_are_one_label():
    seats = pd.Series([2, 0], [20, 10])
    for table in WANTS.rename(columns=str), pl.DataFrame({"10": [2, 2], "20": [1, 1]}):
        assert stable_match(table, [0, 1], seats).tolist() == [1, 1]


def test_doubtful_labels_draw_a_warning_at_the_users_line():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", ".*match-looks-like-ranks")
        assert stable_match(WANTS, pd.Series([0, 1], ["x", "y"]), [1, 1]).tolist() == [1, 0]
        numbered = WANTS.reset_index(drop=True)
        assert stable_match(numbered, pd.Series([0, 1], [1, 0]), [1, 1]).tolist() == [0, 1]
    assert codes(caught) == ["match-paired-by-position", "match-lined-up-by-row-number"]
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((WANTS, WANTS.rename({"bo": "cy"}), [1, 1]), "program_utility lacks 'bo'.* lacks 'cy'"),
        ((WANTS.iloc[[0, 1, 1]], WANTS.iloc[[1, 0, 1]], [1, 1]), "'bo' is there more than once"),
        ((WANTS.where(WANTS > 1).convert_dtypes(), WANTS, [1, 1]), r"\['ann', 20\] is NaN.* -inf"),
        ((np.ma.masked_equal([[1, 0]], 0), [[1, 1]], [1, 1]), r"\[0, 1\] is NaN.* -inf"),
        ((WANTS.values, WANTS.values, {"a": 1, "b": 1}), "but the matrix does not"),
        (({"a": ["Mercy"]}, {"Mercey": ["a"]}, {"Mercey": 1}), "Did you mean 'Mercey'"),
        (({"a": ["p", ["p"]]}, {"p": ["a"]}, {"p": 1}), "lists 'p' twice"),
        (({"a": {"p": 2.0}}, {"p": ["a"]}, {"p": 1}), "must be a list of programs"),
        (({"a": "p"}, {"p": ["a"]}, {"p": 1}), "must be a list of programs"),
        (({"a": ["p"]}, {"p": ["a"]}, {}), "capacity lacks the program 'p'"),
        (({"a": ["p"]}, {"p": ["a"]}, {"p": 0.5}), r"capacity\['p'\] is 0.5"),
        (({"a": ["p"]}, [[1]], {"p": 1}), "program_utility must be a dict"),
    ],
)
def test_bad_input_is_named(arguments, expected):
    with pytest.raises(InputError, match=expected):
        deferred_acceptance(*arguments)


def test_a_lottery_needs_a_seed_and_prices_need_amounts():
    with pytest.raises(InputError, match="seeds the draw"):
        stable_match(WANTS, [0, 1], [1, 1], lottery=True)
    with pytest.raises(InputError, match="use deferred_acceptance"):
        competitive_equilibrium({"a": ["p"]}, {"p": 1})
