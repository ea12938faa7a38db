"""Estimates with correlated errors, against a plain likelihood and SciPy's optimizer."""

import numpy as np
import pytest
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import medmatch_dist as mm
from medmatch_dist.shortage.analyses.context import ShortageContext
from tests.codes import having, the
from tests.shortage.correlated_errors import SPEC, simulate

pytestmark = pytest.mark.slow
NAME = "correlation:demand_supply"


def problem_of(table, spec=None, **estimate):
    settings = mm.shortage.Estimate(**{"starts": 2} | estimate)
    return mm.shortage.Problem(table, mm.shortage.Spec(**SPEC | (spec or {})), estimate=settings)


def minus_log_likelihood(b, table):
    """Without an indicator: one side's density, times the chance that the other is larger."""
    q, wage, x, z = table[["q", "wage", "x", "z"]].to_numpy().T
    d, s = (q - b[0] - b[1] * wage - b[2] * x) / b[6], (q - b[3] - b[4] * wage - b[5] * z) / b[7]
    root = np.sqrt(1 - b[8] ** 2)
    surplus = stats.norm.pdf(d) / b[6] * stats.norm.sf((s - b[8] * d) / root)
    return -np.log(surplus + stats.norm.pdf(s) / b[7] * stats.norm.sf((d - b[8] * s) / root)).sum()


@pytest.fixture(scope="module")
def interior():
    table, truth, _ = simulate(0, 0.5, 600)
    problem = problem_of(table)
    return table, truth, problem, problem.fit(serial=True)


@pytest.fixture(scope="module")
def at_bound():
    """The true correlation is beyond the bound."""
    table = simulate(0, -1.0)[0]
    return table, problem_of(table).fit(serial=True)


def test_the_estimate_its_errors_and_the_test(interior):
    table, truth, _, result = interior
    found = result.parameters
    other = optimize.minimize(minus_log_likelihood, truth[found.index], table, method="BFGS")
    np.testing.assert_allclose(found.estimate, other.x, atol=1e-4)
    assert result.log_likelihood == pytest.approx(-other.fun)
    hessian = approx_hess(other.x, minus_log_likelihood, args=(table,))
    np.testing.assert_allclose(found.std_error, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-3)
    null = optimize.minimize(lambda b: minus_log_likelihood([*b, 0], table), other.x[:8])
    test = result.tables["correlation_test"].iloc[0]
    assert test.p_value == pytest.approx(stats.chi2.sf(2 * (null.fun - other.fun), 1), rel=1e-4)
    assert found.estimate[NAME] + 1.96 * found.std_error[NAME] > 1
    assert having("shortage-correlation-near-bound", result.warnings)


def test_at_the_bound_the_rest_are_estimated_with_the_correlation_held(at_bound):
    table, result = at_bound
    found, rest = result.parameters.loc[NAME], result.parameters.drop(NAME)
    assert found.estimate == pytest.approx(-0.99) and found.status == "at bound"
    assert np.isnan(found.std_error) and np.isfinite(result.tables["totals"].std_error).all()
    assert result.covariance[NAME].isna().all()
    assert "-0.99" in the("shortage-correlation-at-bound", result.warnings)

    def held(b):
        return minus_log_likelihood([*b, -0.99], table)

    np.testing.assert_allclose(rest.estimate, optimize.minimize(held, rest.estimate).x, atol=1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(rest.estimate.to_numpy(), held))))
    np.testing.assert_allclose(rest.std_error, errors, rtol=1e-2)


def test_the_bootstrap_keeps_replicates_at_the_bound(at_bound):
    start = at_bound[1].parameters.estimate.to_dict()
    settings = {"starts": 0, "start": start, "standard_errors": "bootstrap", "replicates": 20}
    tables = problem_of(at_bound[0], **settings).fit(serial=True).tables
    counts = tables["bootstrap"].set_index("outcome").replicates
    count = counts["estimated, with the correlation at its bound"]
    assert count == np.isclose(tables["replicates"][NAME], -0.99).sum() > 0


def test_draws_of_the_correlation_are_normal_in_fishers_z(interior):
    _, _, problem, result = interior
    point, error = result.parameters.estimate, result.parameters.std_error[NAME]
    context = ShortageContext(problem._model, result, point.to_numpy(), True, 4000, None, None, "")
    z = np.arctanh(context.parameter_draws()[:, -1])
    expected = stats.norm(np.arctanh(point[NAME]), error / (1 - point[NAME] ** 2))
    assert stats.kstest(z, expected.cdf).pvalue > 0.001


def test_forecasts_expect_the_lesser_of_two_correlated_sides(interior):
    table, _, problem, _ = interior
    keys = {"models": ["correlated"], "holdout": "market >= 1590", "serial": True}
    forecast = problem.analyze("compare", **keys).tables["compare_forecasts"].iloc[0]
    b = problem_of(table[:590]).fit(serial=True).parameters.estimate.to_numpy()
    new = table[590:]
    first, second = stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**14).T)[:, :, None]
    demand = (b[0] + b[1] * new.wage + b[2] * new.x).to_numpy() + b[6] * first
    supply = (b[3] + b[4] * new.wage + b[5] * new.z).to_numpy()
    supply = supply + b[7] * (b[8] * first + np.sqrt(1 - b[8] ** 2) * second)
    bias = np.minimum(demand, supply).mean() - new.q.mean()
    assert forecast.expectation_bias == pytest.approx(bias, abs=1e-3)


def test_impossible_settings_are_refused(interior):
    table, truth, problem, _ = interior
    with pytest.raises(mm.InputError, match="correlations that are possible"):
        problem.log_likelihood(truth[:9].to_dict() | {NAME: 1.0})
    with pytest.raises(mm.InputError, match="published likelihood has independent errors"):
        problem_of(table, {"indicators": ["hiring"]}, likelihood="published")
