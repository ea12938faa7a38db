import numpy as np
import pandas as pd
import pytest
from scipy.optimize import approx_fprime

from medmatch_dist.match import Estimate, Moments, Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.search.coordinates import UNOBSERVABLE, Coordinates
from tests.match import economy, reference

SALARY, SCORE, TASTE = "utility:salary", "human_capital:score", "taste_sd:log(beds)"


def fit(*arguments, **keywords):
    return economy.problem(*arguments, **keywords).fit(serial=True)


def warned(result, text):
    return any(text in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def baseline():
    return fit(spec={"salary": "salary", "salary_unit": 10000})


def test_the_small_example_is_recovered_over_five_seeds():
    errors = []
    for seed in range(1, 6):
        example = make_example("small", seed)
        spec, settings = Spec(**example.spec), Estimate(draws=100)
        problem = Problem(example.residents, example.programs, spec, estimate=settings, seed=seed)
        result = problem.fit(serial=True)
        assert result.objective < problem.objective(example.truth, draws=100)
        assert result.diagnostics["search"] == "converged"
        truth, ratios = pd.Series(example.truth), result.tables["ratios"].set_index("name")
        human = result.parameters.filter(like="human_capital", axis=0)
        for table, true in (human, truth), (ratios, truth / truth[ratios.relative_to.iloc[0]]):
            errors.extend((table.estimate - true[table.index]) / table.std_error)
    # 55 roughly standard normal errors. Too small a spread would mean inflated standard errors.
    assert np.abs(errors).max() < 3.5
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4


def test_the_result_is_consistent_with_the_problem(baseline):
    problem, values = economy.problem(), baseline.parameters.estimate.to_dict()
    assert baseline.objective == problem.objective(values, draws=30)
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
    problem = economy.problem((residents, programs), fixed=fixed, draws=100, replicates=2000)
    result = problem.fit(serial=True)
    values = result.parameters.estimate.to_dict()

    def slope(name, step):
        up, down = (values | {name: values[name] + sign * step} for sign in (1, -1))
        return (
            problem.simulated_moments(up, 3000, 9) - problem.simulated_moments(down, 3000, 9)
        ) / (2 * step)

    jacobian = np.column_stack([slope(SCORE, 0.05), slope(SALARY, 0.1)])
    rng, market = np.random.default_rng(0), problem._model.design.markets[0]
    matches = [economy.true_match(rng, residents, programs, values) for _ in range(600)]
    totals = np.array([reference.plain_totals(market, match) for match in matches])
    variance = np.cov(totals[:, problem._model.moments.index].T / len(residents)) * (1 + 1 / 100)
    weight = problem._model.moments.whitener.T @ problem._model.moments.whitener
    influence = np.linalg.solve(jacobian.T @ weight @ jacobian, jacobian.T @ weight)
    expected = np.sqrt(np.diag(influence @ variance @ influence.T))
    # The two variances have Monte Carlo errors of 3% and 1.6% in a standard error.
    np.testing.assert_allclose(result.parameters.std_error[free], expected, rtol=0.12)


def test_resampling_the_economy_widens_the_errors(baseline):
    resampled = fit(bootstrap="paper")
    assert resampled.parameters.estimate.equals(baseline.parameters.estimate)
    assert 1 < (resampled.parameters.std_error / baseline.parameters.std_error).mean() < 2


def test_rescaling_a_column_changes_only_its_coefficient(baseline):
    residents, programs = economy.tables()
    rescaled = fit((residents, programs.assign(salary=programs.salary * 2.0**20))).parameters
    rescaled.loc[SALARY, ["estimate", "std_error"]] *= 2.0**20
    pd.testing.assert_frame_equal(rescaled, baseline.parameters, rtol=1e-6)


def test_the_sign_restriction_picks_the_mirror_image():
    spec = {"utility": "salary + log(beds)", "random_coefficients": []}
    data = economy.tables(shapes=[(200, 1.0)])
    plain = fit(data, spec).parameters.estimate
    mirror = fit(data, spec | {"human_capital": "I(-score) + C(degree)"}).parameters.estimate
    assert plain[SCORE] > 0 < mirror["human_capital:I(-score)"]
    assert plain[SALARY] > 0 > mirror[SALARY]


@pytest.mark.parametrize(
    "fixed", [{SALARY: 1.25}, {TASTE: 0.0}, {SCORE: 0.7, "utility:log(beds)": 0.0}]
)
def test_fixed_parameters_stay_and_have_no_error(fixed):
    table = fit(fixed=fixed).parameters
    assert table.estimate[list(fixed)].to_dict() == fixed
    assert set(table.index[table.status == "fixed"]) == set(fixed)
    assert table.std_error[list(fixed)].isna().all()
    assert table.std_error["human_capital:C(degree)[T.md]"] > 0


@pytest.mark.parametrize(
    ("name", "bounds", "end"),
    [
        (SCORE, (0.1, 0.4), 0.4),
        (SALARY, (-np.inf, 0.0), 0.0),
        ("utility:log(beds)", (-2, -0.3), -0.3),
    ],
)
def test_a_binding_bound_is_kept_and_reported(name, bounds, end):
    result = fit(bounds={name: bounds})
    assert result.parameters.estimate[name] == pytest.approx(end, abs=1e-3)
    assert bounds[0] <= result.parameters.estimate[name] <= bounds[1]
    assert result.parameters.status[name] == "at bound"
    assert warned(result, f"{name} ended at its bound")


def test_slack_bounds_change_nothing(baseline):
    result = fit(bounds={SALARY: (-40, 40)})
    gaps = (
        result.parameters.estimate - baseline.parameters.estimate
    ) / baseline.parameters.std_error
    assert gaps.abs().max() < 0.5


def test_a_poor_start_reaches_the_same_minimum(baseline):
    start = {SALARY: -3.0, "utility:log(beds)": -2.0, SCORE: 0.01, "human_capital_sd:md": 5.0}
    result = fit(start=start, generations=15)
    assert result.diagnostics["start"].items() >= start.items()
    assert result.objective < baseline.objective + 1


@pytest.mark.parametrize("budget", [300, 3000, 9000])
def test_a_budget_is_never_exceeded_and_is_reported(baseline, budget):
    assert baseline.work["search_matches"] > budget
    result = fit(budget=budget, standard_errors=False)
    assert 0 < result.work["search_matches"] <= budget
    assert warned(result, "budget")
    assert result.parameters.std_error.isna().all()
    assert not any(warned(baseline, text) for text in ("budget", "never moved", "still improving"))


def test_a_search_that_never_moves_says_so():
    result = fit(start=economy.TRUTH, budget=0)
    assert result.parameters.estimate.to_dict() == economy.TRUTH
    assert warned(result, "never moved")


def test_stopping_far_from_the_minimum_shows_in_the_jacobian():
    assert warned(fit(start=economy.TRUTH | {SCORE: 0.3}, budget=0), "could fall by another")


def test_the_papers_recipe_uses_full_draws_and_ends_near_the_default():
    fixed = {name: value for name, value in economy.TRUTH.items() if name not in (SCORE, SALARY)}
    default, paper = (
        fit(fixed=fixed, preset=p, draws=100, generations=8) for p in ("default", "paper")
    )
    log = paper.tables["search"]
    assert log.stage.tolist() == ["genetic algorithm", "subplex", "standard errors"]
    assert set(log.draws) == {100}
    assert log.simulated_matches[0] == (120 + 8 * 117) * 100 * 2
    gaps = (paper.parameters.estimate - default.parameters.estimate) / default.parameters.std_error
    assert gaps.abs().max() < 1


def test_without_a_program_unobservable_the_scale_is_unbounded():
    truth = {
        k: 1000 * v if k.startswith(("utility", "taste")) else v for k, v in economy.TRUTH.items()
    }
    result = fit(economy.tables(truth=truth))
    assert warned(result, "scale of utility is unbounded")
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
    assert warned(result, "No standard error is given for human_capital_sd:second:")
    assert result.parameters.std_error[SCORE] > 0


def test_sorting_that_the_model_cannot_make_is_reported(baseline):
    moments = Moments(resident_traits="I(birth_state == 'A')", program_traits="I(state == 'A')")
    result = fit(spec={"utility": "salary + log(beds) + rural:rural_born"}, moments=moments)
    assert warned(result, "does not fit")
    gaps = result.tables["moments"].set_index("name").gap
    assert gaps["sorting:I(birth_state == 'A') x I(state == 'A')"] > 5
    assert not warned(baseline, "does not fit")


@pytest.mark.parametrize("pivot", [3, 4, UNOBSERVABLE, None])
def test_a_chart_passes_through_its_anchor_with_the_right_slope(pivot):
    anchor = np.array(list(economy.TRUTH.values()))
    chart = Coordinates(economy.problem()._model.estimation.space, anchor, pivot)
    np.testing.assert_allclose(chart.parameters(chart.origin[None])[0], anchor)
    numeric = approx_fprime(chart.origin, lambda point: chart.parameters(point[None])[0], 1e-8)
    np.testing.assert_allclose(chart.gradients(), numeric, atol=1e-5)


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
    assert warned(forced, "utility:irrelevant is within three standard errors of zero")
    assert not warned(baseline, "ratios to it are unreliable")


def test_a_salary_that_repels_has_no_value_in_dollars():
    result = fit(economy.tables(truth=economy.TRUTH | {SALARY: -1.0}), {"salary": "salary"})
    assert "willingness_to_pay" not in result.tables
    assert warned(result, "nothing has a value in dollars")
    assert result.tables["ratios"].set_index("name").estimate[TASTE] >= 0


def test_a_taste_that_barely_varies_is_flagged():
    result = fit(economy.tables(truth=economy.TRUTH | {TASTE: 0.0}))
    assert warned(result, f"{TASTE} ended at its bound") or warned(result, f"zero: {TASTE}")


def test_dollars_are_qualified_when_salary_enters_twice(baseline):
    spec = {"utility": "I(salary / 2) + log(beds) + salary:rural_born", "salary": "I(salary/2)"}
    assert warned(fit(spec=spec), "divides by utility:I(salary / 2) alone")
    assert not warned(baseline, "alone")
