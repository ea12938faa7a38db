"""The warnings beyond the range in which the likelihood has been checked."""

import pytest
from scipy.stats import spearmanr

from tests.codes import having, the
from tests.match.known_utility import SPREAD, economy
from tests.match.likelihood import by_hand


def test_with_everyone_at_one_program_the_run_says_so():
    made = economy(0, markets=2, programs=20, seats=(100, 100), filled=0.04)
    result = by_hand.fit(made._replace(residents=made.residents.assign(program="p0000")))
    assert result.log_likelihood < 0 and having("order-all-chose-alike", result.warnings)
    assert not having("match-at-bound", result.warnings)
    assert not having("order-flat-likelihood", result.warnings)


def test_one_common_ranking_is_named_and_its_order_is_right():
    made = economy(0, programs=40, seats=(2, 6), spread=60.0)
    result = by_hand.fit(made)
    assert result.parameters.status[SPREAD] == "at bound"
    assert having("order-common-ranking", result.warnings)
    assert not having("match-at-bound", result.warnings)
    assert spearmanr(result.tables["desirability"].estimate, made.programs.common)[0] > 0.98


def test_a_users_own_low_bound_is_still_to_be_widened():
    result = by_hand.fit(economy(0, programs=40, spread=3.0), bounds={SPREAD: (0.0, 2.0)})
    assert SPREAD in the("match-at-bound", result.warnings)
    assert not having("order-common-ranking", result.warnings)
    assert not having("order-mostly-empty", result.warnings)


def test_a_market_that_is_almost_all_empty_is_named():
    result = by_hand.fit(economy(0, markets=2, programs=100, seats=(10, 10), filled=0.01, spread=4))
    assert " 200 " in the("order-mostly-empty", result.warnings)


@pytest.mark.slow
def test_few_options_that_few_share_are_named():
    made = economy(0, markets=4, programs=100, seats=(1, 1), filled=1.0)
    made, pairs = by_hand.chosen_again(made, 0, options=3)
    result = by_hand.fit(made, tables={"pairs": pairs})
    assert having("order-few-options", result.warnings)
    paid = result.tables["willingness_to_pay"].set_index("name")
    for name in list(made.dollars)[:2]:
        assert paid.lower[name] < made.dollars[name] < paid.upper[name]
