"""The test for idiosyncratic tastes, and the intervals of a model that has them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.interpolate import make_interp_spline

from medmatch_dist.match import Estimate, Moments, Problem, Spec
from medmatch_dist.match.estimators.simulated_moments.checks import omitted_tastes
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import directed_test
from medmatch_dist.match.example import make_example
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.ridge import Ridge
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC
from medmatch_dist.runtime.streams import stream
from tests.codes import having, the
from tests.match.extended import DISTANCE, HOME, PAY, economy
from tests.match.ratios_by_hand import assert_errors_are_the_delta_methods, delta_method

VALUE = f"utility:{HOME}"


def fit(made, tastes, **estimate):
    spec = Spec(**made.spec | {"idiosyncratic_tastes": tastes})
    settings = Estimate(**{"draws": 20, "replicates": 300, "generations": 0} | estimate)
    moments = Moments(weight_replicates=500)
    problem = Problem(made.residents, made.programs, spec, moments=moments, estimate=settings)
    return problem, problem.fit(serial=True)


@pytest.fixture(scope="module")
def made():
    return economy(0, scale=0.5, markets=2)


@pytest.fixture(scope="module")
def fitted(made):
    return fit(made, tastes=True)


def test_leaving_out_tastes_understates_home_and_draws_the_warning(made):
    _, result = fit(made, tastes=False, standard_errors=False)
    home = result.tables["willingness_to_pay"].set_index("name").estimate[VALUE]
    assert home < made.dollars[VALUE] / 2
    warning = the("match-omitted-tastes", result.warnings)
    assert HOME in warning and "spec.idiosyncratic_tastes = true" in warning


@pytest.mark.slow
def test_a_missing_random_coefficient_draws_the_warning_too():
    made = make_example("small", seed=0)
    made = made._replace(spec=made.spec | {"random_coefficients": []})
    _, result = fit(made, tastes=False, standard_errors=False)
    assert having("match-omitted-tastes", result.warnings)


def test_without_tastes_there_is_no_warning_but_the_assumption_is_stated():
    _, result = fit(economy(0, scale=0.0, markets=2), tastes=False, standard_errors=False)
    for code in "match-omitted-tastes", "match-pattern-needs-tastes", "match-unbounded-term":
        assert not having(code, result.warnings)
    assert abs(result.tables["idiosyncratic_test"].statistic[0]) < 3
    assert HOME in result.diagnostics["assumes_no_idiosyncratic_tastes"]


def test_with_tastes_the_truth_is_recovered(made, fitted):
    _, result = fitted
    table = result.tables["willingness_to_pay"].set_index("name")
    for name, truth in made.dollars.items():
        assert abs(table.estimate[name] - truth) < 3 * table.std_error[name]
        assert table.lower[name] < table.estimate[name] < table.upper[name]
    assert table.std_error[VALUE] < 2000
    assert result.job["estimate"]["two_step"] and "idiosyncratic_test" not in result.tables
    profile = result.tables["idiosyncratic_profile"]
    assert profile.sd.is_monotonic_increasing
    assert profile.statistic.min() < -1.96 and profile.statistic.max() > 1.96


def test_the_parameter_draws_have_the_distribution_along_the_ridge(fitted):
    problem, result = fitted
    point = result.parameters.estimate.to_numpy()
    names, model = problem.parameter_names, problem._model
    saved = SavedDistribution.load(result.diagnostics, names)
    draws = model.estimator.draws(saved, point, 20000, stream(model.seed, "test"))
    for row in result.tables["willingness_to_pay"].itertuples():
        dollars = 10000 * draws[:, names.index(row.name)] / draws[:, names.index(PAY)]
        for share in 0.005, 0.025, 0.5, 0.975, 0.995:
            limit = np.quantile(dollars, share) / 10000
            error = np.sqrt(share * (1 - share) / len(draws))
            chance = chance_below(problem, result, row.name, PAY, limit)
            assert chance == pytest.approx(share, abs=4 * error)


@pytest.mark.slow
def test_a_true_spread_of_zero_is_inside_an_interval_that_has_an_upper_end():
    made = economy(0, scale=0.0, markets=1)
    _, result = fit(made, tastes=True)
    table = result.tables["willingness_to_pay"].set_index("name")
    assert table.lower[IDIOSYNCRATIC] == 0 and 0 < table.upper[IDIOSYNCRATIC] < 1500
    assert abs(table.estimate[VALUE] - made.dollars[VALUE]) < 3 * table.std_error[VALUE]


def test_the_user_may_decline_the_second_step(made):
    spec, settings = Spec(**made.spec), Estimate(two_step=False)
    moments = Moments(weight_replicates=100)
    problem = Problem(made.residents, made.programs, spec, moments=moments, estimate=settings)
    assert not problem._model.estimator.sections.estimate.two_step


def test_a_ridge_stops_at_a_bound_and_otherwise_goes_straight_on():
    values = np.array([[0.0], [1.0], [4.0]])
    ridge = Ridge(0, np.array([-0.5, 0.0, 1.0]), values, (True, False))
    z = np.array([-3.0, -0.25, 0.5, 2.0])
    assert ridge.interpolate(z, values)[:, 0].tolist() == [0, 0.5, 2.5, 7]
    assert replace(ridge, ends=(False, True)).interpolate(z, values)[[0, 3], 0].tolist() == [-5, 4]


def test_in_a_linear_model_the_statistic_is_a_coefficients_t_and_has_its_size():
    rng = np.random.default_rng(0)
    mixing, jacobian, move = (
        rng.normal(size=(12, 12)),
        rng.normal(size=(12, 3)),
        rng.normal(size=12),
    )

    def data_sets(count):
        return rng.normal(size=(count, 12)) @ mixing

    # Whatever the error in the estimate, it must equal generalised least squares.
    observed = data_sets(1)[0] + jacobian @ [50, -20, 30] + move
    regressors = np.linalg.solve(mixing.T, np.column_stack([move, jacobian]))
    covariance = np.linalg.inv(regressors.T @ regressors)
    t = (covariance @ regressors.T @ np.linalg.solve(mixing.T, observed))[0] / covariance[
        0, 0
    ] ** 0.5
    found = directed_test(observed, data_sets(100_000), jacobian, move, 8)
    assert found.statistic == pytest.approx(t, abs=0.03, rel=0.02)

    # With few simulated data sets, the statistic must still be standard normal.
    null = [directed_test(data_sets(1)[0], data_sets(120), jacobian, move, 8) for _ in range(600)]
    assert stats.kstest([test.statistic for test in null], "norm").pvalue > 0.001


def test_there_is_no_test_if_no_choice_moment_varies():
    rng = np.random.default_rng(0)
    data_sets = np.column_stack([rng.normal(size=(200, 3)), np.full(200, 0.7)])
    found = directed_test(data_sets[0], data_sets, np.ones((4, 1)), np.arange(4.0), 3)
    assert np.isnan(found.p_value)


def test_with_many_draws_the_search_ends_on_all_of_them():
    _, result = fit(economy(0, markets=1, programs=100), True, draws=120, standard_errors=False)
    last = result.tables["search"].query("stage != 'shared quality'").iloc[-3:]
    assert last.stage.tolist() == [
        "second-step Gauss-Newton",
        "efficient weights",
        "final evaluation",
    ]
    assert last.draws.tolist() == [10, 1, 120]
    assert result.diagnostics["search"] == "converged"


@pytest.mark.parametrize("outside", [False, True])
def test_the_test_simulates_the_model_that_a_user_gets_by_adding_the_tastes(outside):
    """An outside option's parameters come after the tastes' spread, and must keep their places."""
    made = economy(0, markets=1, programs=40, outside=outside)
    without, wider = (
        Problem(made.residents, made.programs, Spec(**made.spec | {"idiosyncratic_tastes": each}))
        for each in (False, True)
    )
    points = np.random.default_rng(0).normal(size=(2, len(without.parameter_names)))
    found = omitted_tastes._with_spread(without._model.design, points, np.array([7.0, 8.0]))
    for point, spread, row in zip(points, (7.0, 8.0), found, strict=True):
        named = dict(zip(without.parameter_names, point, strict=True)) | {IDIOSYNCRATIC: spread}
        assert row.tolist() == [named[name] for name in wider.parameter_names]
    (market,) = omitted_tastes.tested_markets(without._model.design)
    assert market.layout.blocks.names == wider.parameter_names


def chance_below(problem, result, above, below, limit):
    """The chance of a lower ratio, from the result's covariance and the points of its ridge.

    As the manual says, observed utility's spread is held still, z is normal along the ridge, and
    the rest is normal across it. Each z gives a normal chance that above - limit * below < 0.
    """
    names, saved = problem.parameter_names, result.diagnostics["sampling"]
    sign = np.sign(result.parameters.estimate[below])

    def gap_and_place(values):
        size = problem._model.estimator.space.observed_spread(values.to_numpy())
        gap = (1 if above == IDIOSYNCRATIC else sign) * values[above] - limit * sign * values[below]
        return np.array([gap / size, values[IDIOSYNCRATIC] / values[names[saved["pivot"]]]])

    (own, shared), (_, along) = delta_method(result, gap_and_place)
    gaps = [gap_and_place(pd.Series(point, names))[0] for point in saved["ridge"]["parameters"]]
    z = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    on_ridge = make_interp_spline(saved["ridge"]["z"], gaps, k=1)(z)
    return stats.norm.cdf(0, on_ridge, np.sqrt(max(own - shared**2 / along, 1e-12))).mean()


def assert_ratios_are_as_by_hand(problem, result):
    for name, unit in ("ratios", 1), ("willingness_to_pay", 10000):
        assert_errors_are_the_delta_methods(result, name, unit)
        for row in result.tables[name].itertuples():
            pair, limits = (row.name, row.relative_to), (row.lower / unit, row.upper / unit)
            chances = [chance_below(problem, result, *pair, limit) for limit in limits]
            assert chances == pytest.approx([0.025, 0.975], abs=0.002)


def test_the_intervals_leave_out_the_right_tails_of_the_distribution_along_the_ridge(fitted):
    assert_ratios_are_as_by_hand(*fitted)


@pytest.mark.slow
def test_so_they_do_in_one_market_with_ratios_to_a_negative_coefficient():
    made = economy(0, scale=1.0, markets=1, distance=True)
    problem, result = fit(made._replace(spec=made.spec | {"relative_to": DISTANCE}), tastes=True)
    assert result.parameters.estimate[f"utility:{DISTANCE}"] < 0
    assert_ratios_are_as_by_hand(problem, result)
