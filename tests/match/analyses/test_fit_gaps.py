"""`fit` warns of gaps that chance does not explain, and of no others."""

import numpy as np
import pytest

from medmatch_dist.match.analyses.warning_kinds import NOT_REPRODUCED
from medmatch_dist.match.estimators.base import MISFIT_CAUSES
from medmatch_dist.stats.outlying import cautious_gaps, gap_limit
from tests.codes import having
from tests.match.analyses.fit_markets import problem, warned_samples


@pytest.mark.parametrize(("figures", "draws"), [(1, 3), (200, 10), (50, 100)])
def test_normal_figures_pass_the_limit_no_more_often_than_it_says(figures, draws):
    sets = 400_000 // (figures * (draws + 1))
    values = np.random.default_rng(0).normal(size=(draws + 1, sets * figures))
    gaps = cautious_gaps(values[0], values[1:]).reshape(sets, figures)
    passed = (gaps.max(axis=1) > gap_limit(figures, draws)).sum()
    assert passed <= 0.005 * sets + 3 * np.sqrt(0.005 * sets)


def test_a_long_tail_and_a_rare_event_are_allowed_for():
    rng, limit = np.random.default_rng(0), gap_limit(50, 100)
    for values, least in (rng.lognormal(size=(101, 5000)), 0), (rng.poisson(0.02, (101, 5000)), 1):
        plain = np.abs(values[0] - values[1:].mean(axis=0)) > limit * values[1:].std(axis=0)
        assert np.sum(cautious_gaps(values[0], values[1:], least) > limit) < plain.sum() / 2
    assert cautious_gaps(np.array([12.0]), np.zeros((100, 1)), 1.0) == 12


@pytest.mark.parametrize("priority", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("wrong", "samples"), [(None, []), ("shifted", ["held out"])])
def test_a_held_out_market_with_other_tastes_is_named(priority, wrong, samples):
    estimated = problem(0, priority=priority, wrong=wrong)
    result = estimated.analyze("fit", estimated.fit(serial=True), draws=40, serial=True)
    assert warned_samples(result) == samples
    cause = NOT_REPRODUCED.parts["first_cause"]["other markets"]
    assert all("x size" in w and cause in w for w in result.analyses["fit"]["warnings"])
    assert "cautious_gap" not in result.tables["fit_moments"]


@pytest.mark.slow
@pytest.mark.parametrize("priority", [True, False])
def test_programs_that_are_closed_to_some_are_seen_in_sample(priority):
    estimated = problem(0, priority=priority, wrong="closed", utility="salary + size")
    keys = {"outcomes": "born", "terms": "rural", "serial": True}
    result = estimated.analyze("fit", estimated.fit(serial=True), **keys)
    warning = having("match-not-reproduced", result.warnings)[0]
    assert "(in sample)" in warning and "the slope of born on rural" in warning
    assert all(cause in warning for cause in MISFIT_CAUSES)
    assert ("spec.idiosyncratic_tastes" in warning) != priority
    assert ("spec.priority" in warning) == priority


@pytest.mark.slow
def test_a_second_step_mends_an_estimate_whose_scale_ran_away():
    """In about one such sample in ten, one step overstates the scale of utility many times."""

    def checked(two_step):
        estimated = problem(37, errors=False, two_step=two_step)
        return estimated.analyze("fit", estimated.fit(serial=True), serial=True)

    first, second = checked(False), checked(True)
    assert "estimate.two_step = true" in having("match-not-reproduced", first.warnings)[0]
    assert first.parameters.estimate["utility:salary"] > 5  # the truth is 1
    assert warned_samples(second) == [] and second.parameters.estimate["utility:salary"] < 2.5
