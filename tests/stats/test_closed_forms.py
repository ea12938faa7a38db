"""Variances, tests and plotted points that no other file checks against a closed form."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan, het_white
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from medmatch_dist.match import Moments, interval_regression
from medmatch_dist.match.data.instrument_tables import instrument_warnings
from medmatch_dist.stats.regression import regress
from medmatch_dist.stats.sandwich import Sandwich
from medmatch_dist.stats.weighting import efficient_whitener
from tests.match import economy


def test_a_joint_test_does_not_depend_on_the_terms_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = x @ [0.1, 1] + rng.normal(size=80)
    fit = regress(y, {"a": 1e-5 * x[:, 0], "b": 1e5 * x[:, 1]})
    assert fit.joint_test(["a", "b"]).value == pytest.approx(
        sm.OLS(y, sm.add_constant(x)).fit().fvalue
    )


def test_the_sandwich_uses_the_mean_of_its_two_jacobians():
    rng = np.random.default_rng(0)
    x, noise, root = rng.normal(size=(30, 3)), rng.normal(size=(30, 3)), rng.normal(size=(30, 30))
    sandwich = Sandwich(x + 0.05 * noise, x - 0.05 * noise, root @ root.T)
    influence = np.linalg.pinv(x)
    covariance = influence @ root @ root.T @ influence.T
    np.testing.assert_allclose(sandwich.sensitivity(np.eye(3)), influence)
    np.testing.assert_allclose(sandwich.covariance(np.eye(3)), covariance)
    np.testing.assert_allclose(sandwich.factor().T @ sandwich.factor(), covariance)


def test_a_quantity_may_draw_a_tenth_of_its_variance_from_noise():
    """The moments move with the first parameter. With the second they are mostly noise."""
    noise = np.diag([0.0, 0.9])
    sandwich = Sandwich(np.eye(2) + noise, np.eye(2) - noise, np.eye(2))
    variances = np.diag(sandwich.covariance(np.sqrt([[0.91, 0.09], [0.89, 0.11]])))
    np.testing.assert_allclose(variances, [1, np.nan])


def test_efficient_weights_do_not_depend_on_the_first_ones():
    first, root = np.random.default_rng(0).normal(size=(2, 4, 4))
    variance = root @ root.T + np.eye(4)
    whitener, floored = efficient_whitener(np.triu(first, 1) + np.eye(4), variance)
    np.testing.assert_allclose(whitener.T @ whitener, np.linalg.inv(variance))
    assert not floored


@pytest.mark.parametrize("log", [False, True])
def test_a_predictions_errors_by_the_delta_method(log):
    """With a top bracket that is open, the errors of the mean and of the spread are correlated."""
    rng = np.random.default_rng(0)
    y, weight = rng.normal(size=300), rng.uniform(1, 3, 300)
    lower, upper = np.minimum(y, 0), np.where(y > 0, np.nan, y)
    ends = np.exp([lower, upper]) if log else (lower, upper)
    x = np.resize([-1.0, 1.0], 300)
    frame = pd.DataFrame({"lower": ends[0], "upper": ends[1], "x": x, "weight": weight})
    found = interval_regression(frame, "x", log=log, at={"x": 2})

    def log_likelihood(p):
        law = stats.norm(p[0] * x + p[1], np.exp(p[2]))
        return np.where(y > 0, law.logsf(0), law.logpdf(y)).sum()

    def statistics(p):
        centre, spread = 2 * p[0] + p[1], np.exp(p[2])
        law = stats.lognorm(spread, scale=np.exp(centre)) if log else stats.norm(centre, spread)
        return np.array([law.mean(), law.median(), law.std()])

    point = found["coefficients"].estimate.to_numpy()
    slopes = approx_fprime(point, statistics, centered=True)
    covariance = slopes @ np.linalg.inv(-approx_hess(point, log_likelihood)) @ slopes.T
    np.testing.assert_allclose(found["prediction"].estimate, statistics(point))
    np.testing.assert_allclose(found["prediction"].std_error, np.diag(covariance) ** 0.5, rtol=1e-4)
    shares = interval_regression(frame, "x", log=log, weights="weight")["brackets"].share
    assert shares[0] == pytest.approx(weight[y > 0].sum() / weight.sum())


@pytest.mark.filterwarnings("ignore:The design matrix is rank")  # an indicator is its own square
def test_the_first_stages_tests_and_plots():
    residents, programs = economy.tables()
    rng = np.random.default_rng(0)
    programs["rate"] = programs.salary + rng.normal(size=len(programs))
    programs["salary"] += 3 * (programs.market == "m1")
    spec = {"salary": "salary", "instruments": ["rate"]}
    problem = economy.problem((residents, programs), spec, Moments(weight_replicates=200))
    tables = problem._model.data_tables

    used = programs.query("capacity > 0").assign(size=lambda t: np.log(t.beds))
    fit = smf.ols("salary ~ size + rural + rate + C(market)", used).fit()
    expected = []
    for _, part in used.groupby("market"):
        x = sm.add_constant(part[["size", "rural", "rate"]])
        expected += [test(fit.resid[part.index], x)[:2] for test in (het_breuschpagan, het_white)]
    np.testing.assert_allclose(tables["first_stage_tests"][["statistic", "p_value"]][1:], expected)

    rate, salary = (
        smf.ols(f"{name} ~ size + rural + C(market)", used).fit().resid
        for name in ("rate", "salary")
    )
    fitted = fit.fittedvalues - used.groupby("market").salary.transform("mean") + used.salary.mean()

    def binned(values, by):
        return [part.mean() for part in np.array_split(values.to_numpy()[np.argsort(by)], 20)]

    points = [
        binned(fit.params["rate"] * rate, rate),
        binned(salary, rate),
        binned(fitted, fitted),
        np.sqrt(binned(fit.resid**2, fitted)),
    ]
    np.testing.assert_allclose(tables["first_stage_bins"].T, points)


@pytest.mark.parametrize(
    ("strength", "p_value", "count"), [(10.1, 0.0051, 0), (9.9, 0.0051, 1), (10.1, 0.0049, 1)]
)
def test_the_first_stage_warns_below_an_f_of_10_and_at_1_percent_over_all_tests(
    strength, p_value, count
):
    tests = pd.DataFrame(
        {"market": ["", "a", "a"], "statistic": [strength, 1, 1], "p_value": [0, p_value, 0.5]}
    )
    assert len(list(instrument_warnings(tests))) == count


def test_weighted_exact_values_give_whites_errors_with_statas_factor():
    rng = np.random.default_rng(0)
    x, weight = rng.normal(size=20), rng.uniform(1, 3, 20)
    y = x + rng.normal(size=20)
    frame = pd.DataFrame({"lower": y, "upper": y, "x": x, "weight": weight})
    found = interval_regression(frame, "x", log=False, weights="weight")["coefficients"]
    other = sm.WLS(y, np.column_stack([x, np.ones(20)]), weight).fit(cov_type="HC0")
    np.testing.assert_allclose(found.std_error[:2], other.bse * np.sqrt(20 / 19), rtol=1e-6)
