"""What goes beyond the sandwich: the second step, tests, sensitivity, intervals and profiles."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

from medmatch_dist import InputError
from tests.match import economy, reference

SALARY, SCORE, TASTE = "utility:salary", "human_capital:score", "taste_sd:log(beds)"
DOLLARS = {"salary": "salary", "salary_unit": 10000}


@pytest.fixture(scope="module")
def problem():
    return economy.problem(spec=DOLLARS, two_step=True, draws=50, replicates=1000)


@pytest.fixture(scope="module")
def result(problem):
    return problem.fit(serial=True)


def test_the_second_step_weights_by_the_models_own_variance():
    residents, programs = economy.tables(shapes=[(120, 0.9)])
    problem = economy.problem((residents, programs), two_step=True, replicates=2000, draws=100)
    result, model = problem.fit(serial=True), problem._model
    first = result.tables["first_step"].set_index("name").estimate
    plain = economy.problem((residents, programs), standard_errors=False, draws=100)
    assert first.equals(plain.fit(serial=True).parameters.estimate)

    rng, market = np.random.default_rng(0), model.design.markets[0]
    matches = [economy.true_match(rng, residents, programs, first) for _ in range(1000)]
    totals = np.array([reference.plain_totals(market, match) for match in matches])
    variance = np.cov(totals[:, model.moments.index].T / len(residents)) * (1 + 1 / 100)
    gap = result.tables["moments"].eval("observed - simulated").to_numpy()
    # A quadratic form in an inverse from 1,000 replicates has an error of 5%, and ours adds 2%.
    assert result.objective == pytest.approx(gap @ np.linalg.solve(variance, gap), rel=0.17)
    assert result.tables["overidentification"].df.item() == len(gap) - len(first)


def test_a_wrong_model_is_rejected_and_the_right_one_is_not(result):
    assert result.tables["overidentification"].p_value.item() > 0.001
    spec = {"utility": "salary + log(beds) + rural:rural_born + same(state, birth_state)"}
    wrong = economy.problem(spec=spec, fixed={"utility:same(state, birth_state)": 0.0})
    wrong = wrong.fit(serial=True)
    assert wrong.tables["overidentification"].p_value.item() < 1e-6
    assert any("does not fit" in warning for warning in wrong.warnings)


def test_sensitivity_undoes_the_jacobian(problem, result):
    """Moments that move as a parameter would move them move that estimate alone, by as much."""
    table = result.tables["sensitivity"].query("table == 'parameters'")
    slopes = table.pivot(index="name", columns="moment", values="sensitivity")
    values, errors = result.parameters.estimate, result.parameters.std_error
    up, down = (values + sign * errors * (values.index == SCORE) for sign in (1, -1))
    change = problem.simulated_moments(up, 3000, 7) - problem.simulated_moments(down, 3000, 7)
    np.testing.assert_allclose(
        (slopes @ change / 2 / errors)[values.index], values.index == SCORE, atol=0.2
    )
    assert set(result.tables["sensitivity"].table) == {"parameters", "ratios", "willingness_to_pay"}


def test_at_either_end_of_an_interval_the_ratio_is_just_rejected(problem, result):
    space, values = problem._model.estimation.space, result.parameters.estimate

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


def test_with_a_weak_salary_the_interval_and_the_tuition_have_no_upper_end():
    data = economy.tables(truth=economy.TRUTH | {SALARY: 0.0})
    problem = economy.problem(data, DOLLARS, bounds={SALARY: (-9, 9)})
    if (result := problem.fit(serial=True)).parameters.estimate[SALARY] < 0:
        assert "willingness_to_pay" not in result.tables
        assert "tuition" not in problem.analyze("tuition", result, serial=True).tables
        problem = economy.problem((data[0], data[1].assign(salary=-data[1].salary)), DOLLARS)
        result = problem.fit(serial=True)
    assert 0 < result.parameters.estimate[SALARY] < 1.96 * result.parameters.std_error[SALARY]
    beds = result.tables["willingness_to_pay"].set_index("name").loc["utility:log(beds)"]
    assert beds.lower > 0 and beds.upper == np.inf
    after = problem.analyze("tuition", result, markets=["m0"], serial=True)
    mean = after.tables["tuition"].iloc[0]
    assert 0 < mean.lower < mean.estimate and mean.upper == np.inf and np.isnan(mean.std_error)
    assert any("of 100 parameter draws the salary" in warning for warning in after.warnings)


def test_slices_are_the_objective(problem, result):
    table = problem.analyze("slices", economy.TRUTH, draws=20, steps=1, serial=True).tables[
        "slices"
    ]
    assert len(table) == 3 * len(economy.TRUTH)
    for row in table.iloc[[0, 11, -1]].itertuples():
        assert row.objective == pytest.approx(
            problem.objective(economy.TRUTH | {row.name: row.value}, 20)
        )
    # After a second step, they use its weights.
    second = problem.analyze("slices", result, draws=50, steps=1, serial=True)
    np.testing.assert_allclose(second.tables["slices"].eval("objective - rise"), result.objective)
    assert second.warnings == result.warnings


def test_slices_warn_of_a_point_that_is_no_minimum():
    problem = economy.problem(budget=0, start={SCORE: 0.1}, standard_errors=False)
    after = problem.analyze("slices", problem.fit(serial=True), draws=10, serial=True)
    assert SCORE in after.analyses["slices"]["warnings"][0]


def test_the_profile_over_the_scale_agrees_with_a_grid():
    """With two utility terms and human capital fixed, only their angle is left to fit."""
    spec = {"utility": "salary + log(beds)", "random_coefficients": []}
    human = {name: value for name, value in economy.TRUTH.items() if name.startswith("human")}
    problem, start = economy.problem(spec=spec, fixed=human), np.array([2.0, 0.2])
    at = human | {SALARY: start[0], "utility:log(beds)": start[1]}
    table = problem.analyze("scale_profile", at, factors=[0.25], serial=True).tables[
        "scale_profile"
    ]

    def objective(direction):
        covariance = problem._model.estimation.variation.utility
        size = np.sqrt(start @ covariance @ start / (direction @ covariance @ direction)) / 4
        return problem.objective(dict(zip(at, [*human.values(), *size * direction], strict=True)))

    grid = [objective(np.array([np.cos(a), np.sin(a)])) for a in np.linspace(0, np.pi / 2, 60)]
    assert table.scaled.item() == pytest.approx(objective(start))
    assert table.profiled.item() == pytest.approx(min(grid), abs=1) != table.scaled.item()
    with pytest.raises(InputError, match="pins the scale"):
        economy.problem(fixed={SALARY: 1.0}).analyze("scale_profile", economy.TRUTH)


def test_the_estimators_bootstrap_agrees_with_the_sandwich():
    """Two independent routes to one spread, which 40 replicates give to about 11%."""
    problem = economy.problem(economy.tables(shapes=[(150, 0.9), (150, 0.9)]))
    result = problem.analyze(
        "bootstrap", problem.fit(serial=True), replicates=40, draws=20, serial=True
    )
    table = result.tables["bootstrap"].set_index(["table", "name"])
    human = table.loc["parameters"].filter(like="human_capital:", axis=0)
    assert (human.std_error / human.sandwich).between(1 / 1.5, 1.5).all()
    assert ((human["median"] - human.estimate).abs() < 0.7 * human.sandwich).all()
    ratios, draws = table.loc["ratios"], result.tables["bootstrap_replicates"]
    assert ratios.estimate.tolist() == result.tables["ratios"].estimate.tolist()
    by_hand = draws[ratios.index[0]] / draws[result.tables["ratios"].relative_to[0]]
    assert (ratios.lower.iloc[0], ratios.upper.iloc[0]) == (by_hand.min(), by_hand.max())
