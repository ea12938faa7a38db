"""Each warning about an estimate, on data that should draw it."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match import Moments
from medmatch_dist.match.estimators.simulated_moments.warning_kinds.standard_errors import (
    WEAK_SCALE,
)
from tests.codes import having, the
from tests.match import economy
from tests.match.economy import SALARY, SCORE, TASTE, fit

pytestmark = pytest.mark.xdist_group("match_baseline")


def test_stopping_far_from_the_minimum_shows_in_the_jacobian():
    result = fit(start=economy.TRUTH | {SCORE: 0.3}, budget=0)
    assert having("match-could-fall-further", result.warnings)


def test_without_a_program_unobservable_the_scale_is_unbounded():
    truth = {
        k: 1000 * v if k.startswith(("utility", "taste")) else v for k, v in economy.TRUTH.items()
    }
    result = fit(economy.tables(truth=truth))
    forms, warning = WEAK_SCALE.parts["form"], the("match-weak-scale", result.warnings)
    assert warning.startswith((forms["at bound"], forms["unbounded"]))
    assert result.diagnostics["scale_interval"][1] is None
    ratios = result.tables["ratios"].set_index("name")
    true = pd.Series(truth)[ratios.index] / truth[ratios.relative_to.iloc[0]]
    assert ((ratios.estimate - true) / ratios.std_error).abs().max(skipna=False) < 3.5


def test_a_parameter_that_moves_no_moment_gets_no_error():
    residents, programs = economy.tables()
    residents["half"] = np.where(residents.market == "m0", "first", "second")
    # Each market is one group, and nothing observed ranks its residents: its variance is moot.
    spec = {
        "human_capital": "score",
        "human_capital_sd_by": "half",
        "human_capital_sd_reference": "first",
    }
    residents.loc[residents.half == "second", "score"] = 30.0
    result = fit((residents, programs), spec)
    assert np.isnan(result.parameters.std_error["human_capital_sd:second"])
    assert " human_capital_sd:second:" in the("match-not-identified", result.warnings)
    assert result.parameters.std_error[SCORE] > 0


def test_sorting_that_the_model_cannot_make_is_reported(baseline):
    moments = Moments(resident_traits="I(birth_state == 'A')", program_traits="I(state == 'A')")
    result = fit(spec={"utility": "salary + log(beds) + rural:rural_born"}, moments=moments)
    assert having("match-does-not-fit", result.warnings)
    gaps = result.tables["moments"].set_index("name").gap
    assert gaps["sorting:I(birth_state == 'A') x I(state == 'A')"] > 5
    assert not having("match-does-not-fit", baseline.warnings)


def test_the_denominator_is_the_users_or_else_the_first_term_of_some_weight(baseline):
    def denominator(result):
        return result.tables["ratios"].relative_to.iloc[0]

    assert denominator(baseline) == SALARY
    residents, programs = economy.tables()
    programs["irrelevant"] = np.random.default_rng(0).normal(size=len(programs))
    spec = {"utility": f"irrelevant + {economy.SPEC['utility']}"}
    assert denominator(fit((residents, programs), spec)) == SALARY
    forced = fit((residents, programs), spec | {"relative_to": "irrelevant"})
    assert denominator(forced) == "utility:irrelevant"
    assert "utility:irrelevant" in the("match-weak-denominator", forced.warnings)
    assert not having("match-weak-denominator", baseline.warnings)


def test_a_salary_that_repels_has_no_value_in_dollars():
    result = fit(economy.tables(truth=economy.TRUTH | {SALARY: -1.0}), {"salary": "salary"})
    assert "willingness_to_pay" not in result.tables
    assert having("match-salary-not-positive", result.warnings)
    assert result.tables["ratios"].set_index("name").estimate[TASTE] >= 0


def test_a_taste_that_barely_varies_is_flagged():
    result = fit(economy.tables(truth=economy.TRUTH | {TASTE: 0.0}))
    at_zero = having("match-no-taste-spread", result.warnings)
    assert TASTE in (at_zero[0] if at_zero else the("match-spread-near-zero", result.warnings))


def test_dollars_are_qualified_when_salary_enters_twice(baseline):
    spec = {"utility": "I(salary / 2) + log(beds) + salary:rural_born", "salary": "I(salary/2)"}
    result = fit(spec=spec, standard_errors=False)
    assert "utility:I(salary / 2)" in the("match-dollar-varies", result.warnings)
    assert not having("match-dollar-varies", baseline.warnings)


def test_markets_of_very_unequal_size_warn_until_they_are_weighted_by_residents():
    data = economy.tables(shapes=((150, 0.9), (20, 0.9)))
    sizes = data[0].market.value_counts()
    warning = the("match-unequal-markets", economy.problem(data).warnings)
    assert str(sizes.min()) in warning and str(sizes.max()) in warning
    weighted = economy.problem(data, moments=Moments(market_weights="residents"))
    assert not having("match-unequal-markets", weighted.warnings)


def test_sorting_moments_alone_draw_a_warning():
    alone = economy.problem(moments=Moments(families=["sorting"]))
    assert having("match-only-sorting-moments", alone.warnings)
    assert not having("match-only-sorting-moments", economy.problem().warnings)


def test_a_sign_restriction_on_a_term_without_effect_is_doubted():
    residents, programs = economy.tables()
    residents["noise"] = np.random.default_rng(0).normal(size=len(residents))
    spec = {"human_capital": "score + C(degree) + noise", "positive": "noise"}
    result = economy.fit((residents, programs), spec, generations=0)
    assert "human_capital:noise" in the("match-weak-sign-restriction", result.warnings)


def test_a_random_coefficient_is_not_taken_for_tastes_because_of_its_columns_name():
    residents, programs = economy.tables()

    def result(name):
        spec = {"utility": f"salary + {name}", "random_coefficients": [name]}
        data = residents, programs.assign(**{name: np.log(programs.beds)})
        return fit(data, spec, generations=0, draws=10)

    usual, named = result("size"), result("idiosyncratic")
    assert "ridge" not in named.diagnostics["sampling"]
    limits = ["estimate", "std_error", "lower", "upper"]
    np.testing.assert_array_equal(named.tables["ratios"][limits], usual.tables["ratios"][limits])
