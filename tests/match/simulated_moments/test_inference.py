"""The second step, the test of fit, the sensitivity of estimates and the intervals of ratios."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

from medmatch_dist.match import Moments
from tests.codes import having, the
from tests.match import economy, reference
from tests.match.economy import DOLLARS, SALARY, SCORE

pytestmark = pytest.mark.xdist_group("match_two_step")


def test_the_second_step_weights_by_the_models_own_variance():
    residents, programs = economy.tables(shapes=[(120, 0.9)])
    moments = Moments(weight_replicates=40_000)  # which simulates the market 5,000 times
    problem = economy.problem((residents, programs), moments=moments, replicates=2000, draws=100)
    result, model = problem.fit(serial=True), problem._model
    first = result.diagnostics["weights"]["at"]

    rng, market = np.random.default_rng(0), model.design.markets[0]
    preferences = economy.preferences(rng, residents, programs, first)
    outside = reference.simulated_moments(market, preferences, 1000)
    variance = np.cov(outside[:, model.estimator.moments.index].T) * (1 + 1 / 100)
    gap = result.tables["moments"].eval("observed - simulated").to_numpy()
    # A quadratic form in an inverse from 1,000 replicates has an error of 5%, and ours adds 2%.
    assert result.objective == pytest.approx(gap @ np.linalg.solve(variance, gap), rel=0.17)
    assert result.tables["overidentification"].df.item() == len(gap) - len(first)


def test_a_wrong_model_is_rejected_and_the_right_one_is_not(two_step):
    _, result = two_step
    assert result.tables["overidentification"].p_value.item() > 0.001
    spec = {"utility": "salary + log(beds) + rural:rural_born + same(state, birth_state)"}
    wrong = economy.problem(spec=spec, fixed={"utility:same(state, birth_state)": 0.0})
    wrong = wrong.fit(serial=True)
    assert wrong.tables["overidentification"].p_value.item() < 1e-6
    assert having("match-does-not-fit", wrong.warnings)


def test_sensitivity_undoes_the_jacobian(two_step):
    """Moments that move as a parameter would move them move that estimate alone, by as much."""
    problem, result = two_step
    table = result.tables["sensitivity"].query("table == 'parameters'")
    slopes = table.pivot(index="name", columns="moment", values="sensitivity")
    values, errors = result.parameters.estimate, result.parameters.std_error
    up, down = (values + sign * errors * (values.index == SCORE) for sign in (1, -1))
    change = problem.simulated_moments(up, 3000, 7) - problem.simulated_moments(down, 3000, 7)
    np.testing.assert_allclose(
        (slopes @ change / 2 / errors)[values.index], values.index == SCORE, atol=0.2
    )
    assert set(result.tables["sensitivity"].table) == {"parameters", "ratios", "willingness_to_pay"}


def test_at_either_end_of_an_interval_the_ratio_is_just_rejected(two_step):
    problem, result = two_step
    space, values = problem._model.estimator.space, result.parameters.estimate

    def contrast(point, name, ratio):
        point = pd.Series(point, values.index)
        return (point[name] - ratio * point[SALARY]) / space.observed_spread(point.to_numpy())

    for row in result.tables["willingness_to_pay"].iloc[:-1].itertuples():
        for end, z in (row.lower, 1.96), (row.upper, -1.96):
            slope = approx_fprime(values, contrast, 1e-7, row.name, end / 10000)
            error = np.sqrt(slope @ result.covariance @ slope)
            assert contrast(values, row.name, end / 10000) / error == pytest.approx(z, rel=1e-3)
    taste = result.tables["willingness_to_pay"].iloc[-1]
    assert 0 <= taste.lower < taste.estimate < taste.upper


@pytest.mark.slow
def test_with_a_weak_salary_the_interval_and_the_tuition_have_no_upper_end():
    data = economy.tables(truth=economy.TRUTH | {SALARY: 0.0})
    problem = economy.problem(data, DOLLARS, bounds={SALARY: (-9, 9)})
    if (result := problem.fit(serial=True)).parameters.estimate[SALARY] < 0:
        assert "willingness_to_pay" not in result.tables
        assert "tuition" not in problem.analyze("tuition", result, serial=True).tables
        start = result.parameters.estimate.to_dict()
        start[SALARY] *= -1
        mirrored = data[0], data[1].assign(salary=-data[1].salary)
        problem = economy.problem(mirrored, DOLLARS, start=start, budget=0, two_step=True)
        result = problem.fit(serial=True)
    assert 0 < result.parameters.estimate[SALARY] < 1.96 * result.parameters.std_error[SALARY]
    beds = result.tables["willingness_to_pay"].set_index("name").loc["utility:log(beds)"]
    assert beds.lower > 0 and beds.upper == np.inf
    after = problem.analyze("tuition", result, markets=["m0"], serial=True)
    mean = after.tables["tuition"].iloc[0]
    assert 0 < mean.lower < mean.estimate and mean.upper == np.inf and np.isnan(mean.std_error)
    assert " of 100 " in the("match-draws-without-dollars", after.warnings)
