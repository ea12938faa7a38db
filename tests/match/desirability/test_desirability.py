"""The table of programs' desirability, against the true common utility of synthetic markets."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match import Problem, Spec
from medmatch_dist.match.estimators.desirability import with_desirability
from medmatch_dist.report.disclosure import suppressed
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.stats.fieller import ratio_interval, ratio_limits
from tests.match.known_utility import economy, true_dollars
from tests.match.likelihood import by_hand

SMALL = economy(0, programs=30, seats=(0, 6))


def at_true_parameters(made, **spec):
    problem = Problem(made.residents, made.programs, Spec(**made.spec | spec))
    model, result = problem._model, problem._session.given_result(made.truth)
    pool = SerialPool(model.estimator.held_markets())
    return with_desirability(model.estimator, replace(result, diagnostics={}), pool, lambda _: None)


@pytest.fixture(scope="module")
def small():
    problem = by_hand.problem(SMALL)
    return problem, problem.fit(serial=True)


@pytest.mark.parametrize("priority", [False, True])
def test_it_covers_the_truth_and_beats_the_observed_part(priority):
    """With 480 programs the share covered has a standard error of 1%."""
    made = economy(0, priority=priority, markets=4)
    table, truth = at_true_parameters(made).tables["desirability"], true_dollars(made)
    assert 0.92 < ((table.lower <= truth) & (truth <= table.upper)).mean() < 0.98
    assert (table.estimate - truth).std() < 0.7 * (table.observed_part - truth).std()
    known = made.programs.assign(common=2 * made.programs.pay + made.programs["size"])
    np.testing.assert_allclose(table.observed_part, true_dollars(made._replace(programs=known)))
    paid = true_dollars(made._replace(programs=known.assign(common=2 * known.pay)))
    np.testing.assert_allclose(table.estimate - table.without_salary, paid)
    ranks = table.groupby("market").estimate.rank(ascending=False)
    assert (table["rank"] == ranks).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_usable_salary_it_states_another_unit(sign):
    made = economy(0, priority=False, programs=40)
    made.truth["utility:pay"] *= sign
    result = at_true_parameters(made, salary=None if sign > 0 else "pay")
    table = result.tables["desirability"]
    assert set(table.unit) == {"standard deviations"} and "without_salary" not in table
    assert "standard deviations" in result.diagnostics["desirability"]
    assert "take them as known" in result.diagnostics["desirability"]
    spread = np.sqrt(np.average(table.observed_part**2, weights=made.programs.capacity))
    in_utility = sign * 2 * made.programs.pay + made.programs["size"]
    variance = np.cov(in_utility, aweights=made.programs.capacity, ddof=0)
    assert spread == pytest.approx(np.sqrt(variance / (1 + variance)))


@pytest.mark.xdist_group("match_baseline")
def test_an_estimate_by_simulated_moments_has_it(baseline):
    table = baseline.tables["desirability"]
    assert len(table) > 100 and set(table.unit) == {"dollars"}
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()


def test_an_interaction_counts_at_the_average_resident():
    """So the table does not depend on where a resident's trait has its zero."""
    spec = {"utility": "pay + size + size:x1"}
    shifted = SMALL._replace(residents=SMALL.residents.eval("x1 = x1 + 30"))
    first, second = (by_hand.fit(made, spec).tables["desirability"] for made in (SMALL, shifted))
    pd.testing.assert_frame_equal(first, second, rtol=5e-3, atol=5)


def test_the_limits_are_fiellers():
    rng = np.random.default_rng(0)
    for _ in range(60):
        factor, (above, below) = rng.normal(size=(2, 2)), rng.normal(0, 3, 2)
        covariance, estimate = factor @ factor.T, np.array([above, abs(below)])
        found = ratio_limits(estimate[:1], estimate[1], *covariance[0, :, None], covariance[1, 1])
        expected = ratio_interval(estimate, covariance, known_sign=True)
        np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-3, atol=1e-3)


def test_small_programs_are_suppressed(small):
    table = small[1].tables["desirability"]
    assert table.program.tolist() == SMALL.programs.query("capacity > 0").program.tolist()
    shown = suppressed(small[1], 3).tables["desirability"]
    is_small = table.residents.between(1, 2)
    assert is_small.any() and shown[is_small].select_dtypes("number").isna().all(axis=None)
    assert shown.estimate.notna().any()


def test_an_analysis_may_still_be_named_desirability(small):
    problem, result = small
    after = problem.analyze("slices", result, name="desirability", steps=1, serial=True)
    assert "rise" in after.tables["desirability"]
