"""One estimate's tables and standard errors, against figures that are computed by hand."""

import numpy as np
import pandas as pd
import pytest

from tests.match import economy, reference
from tests.match.economy import SALARY, SCORE, fit

pytestmark = pytest.mark.xdist_group("match_baseline")


@pytest.fixture(scope="module")
def one_step():
    return fit(two_step=False)


def test_the_result_is_consistent_with_the_problem(usual_problem, baseline, one_step):
    problem, values = usual_problem, baseline.parameters.estimate.to_dict()
    assert one_step.objective == problem.objective(one_step.parameters.estimate.to_dict(), draws=30)
    assert np.array_equal(
        baseline.tables["moments"].simulated, problem.simulated_moments(values, 30)
    )
    assert baseline.work["simulated_matches"] == baseline.tables["search"].simulated_matches.sum()
    np.testing.assert_allclose(np.diag(baseline.covariance), baseline.parameters.std_error**2)


def test_willingness_to_pay_is_the_delta_method(baseline):
    row = baseline.tables["willingness_to_pay"].set_index("name").loc["utility:log(beds)"]
    names = ["utility:log(beds)", SALARY]
    beds, salary = baseline.parameters.estimate[names]
    gradient = 10000 * np.array([1 / salary, -beds / salary**2])
    covariance = baseline.covariance.loc[names, names].to_numpy()
    assert row.estimate == pytest.approx(10000 * beds / salary)
    assert row.std_error == pytest.approx(np.sqrt(gradient @ covariance @ gradient))


def test_the_sandwich_agrees_with_one_built_by_hand():
    """Axis-wise differences, and a variance from economies made outside the product."""
    residents, programs = economy.tables(shapes=[(250, 0.9)])
    free = [SCORE, SALARY]
    fixed = {name: value for name, value in economy.TRUTH.items() if name not in free}
    problem = economy.problem(
        (residents, programs), fixed=fixed, two_step=False, draws=100, replicates=2000
    )
    result = problem.fit(serial=True)
    values = result.parameters.estimate.to_dict()

    def slope(name, step):
        up, down = (values | {name: values[name] + sign * step} for sign in (1, -1))
        return (
            problem.simulated_moments(up, 3000, 9) - problem.simulated_moments(down, 3000, 9)
        ) / (2 * step)

    jacobian = np.column_stack([slope(SCORE, 0.05), slope(SALARY, 0.1)])
    rng, market = np.random.default_rng(0), problem._model.design.markets[0]
    preferences = economy.preferences(rng, residents, programs, values)
    outside = reference.simulated_moments(market, preferences, 600)
    variance = np.cov(outside[:, problem._model.estimator.moments.index].T) * (1 + 1 / 100)
    weight = problem._model.estimator.moments.whitener.T @ problem._model.estimator.moments.whitener
    influence = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
    expected = np.sqrt(np.diag(influence @ variance @ influence.T))
    # The two variances have Monte Carlo errors of 3% and 1.6% in a standard error.
    np.testing.assert_allclose(result.parameters.std_error[free], expected, rtol=0.12)


def test_resampling_the_economy_widens_the_errors(one_step):
    resampled = fit(bootstrap="paper")
    assert resampled.parameters.estimate.equals(one_step.parameters.estimate)
    assert 1 < (resampled.parameters.std_error / one_step.parameters.std_error).mean() < 2


def test_rescaling_a_column_changes_only_its_coefficient(baseline):
    residents, programs = economy.tables()
    rescaled = fit((residents, programs.assign(salary=programs.salary * 2.0**20))).parameters
    rescaled.loc[SALARY, ["estimate", "std_error"]] *= 2.0**20
    pd.testing.assert_frame_equal(rescaled, baseline.parameters, rtol=1e-6)
