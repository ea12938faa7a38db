"""Every variance and interval, against estimating equations written out from the stated model."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.api import OLS

from medmatch_dist.shortage.estimation.bootstrap import resampled
from medmatch_dist.shortage.estimation.saved import saved_uncertainty
from medmatch_dist.stats.normal import correlation
from tests.codes import the
from tests.shortage.endogenous_wages import (
    COUNT,
    ONE,
    TABLE,
    each_market,
    fit,
    jacobian,
    problem,
    reference,
)

pytestmark = pytest.mark.xdist_group("shortage")


@pytest.mark.parametrize("first_stage", [False, True, "fitted"])
@pytest.mark.parametrize("errors", ["hessian", "cluster"])
def test_errors_and_intervals_are_those_of_the_stacked_equations(first_stage, errors):
    result, (at, covariances) = fit(first_stage, errors), reference(first_stage)
    k, tables, covariance = len(result.parameters), result.tables, covariances[errors]
    variances = tables["standard_errors"].set_index("name") ** 2
    for name in "hessian", "robust":
        np.testing.assert_allclose(variances[name], np.diag(covariances[name])[:k], 1e-4)
    if errors == "cluster":  # test_panels.py checks the correction, and this what follows from it
        assert (variances.cluster > np.diag(covariance)[:k]).all()
        sample = problem(first_stage)._model.setup.sample
        corrected = saved_uncertainty(sample, result, at[:k], True).covariance
        np.testing.assert_allclose(correlation(corrected), correlation(covariance), atol=0.1)
        covariance = corrected
    sizes = np.outer(*[result.parameters.std_error] * 2)
    np.testing.assert_allclose(result.covariance / sizes, covariance[:k, :k] / sizes, atol=1e-4)
    elasticities = np.sqrt(np.diag(covariance)[[1, 4]]) / TABLE.fte.mean()
    np.testing.assert_allclose(tables["elasticities"].std_error, elasticities, rtol=1e-4)

    _, excess, variance = each_market(at, first_stage)
    slopes = jacobian(lambda values: each_market(values, first_stage)[1], at)
    groups = np.array([TABLE.year == 0, TABLE.year == 1, ONE])
    markets = np.eye(COUNT)[np.argsort(TABLE.year.to_numpy(), kind="stable")]
    for name, members in ("shortage", markets), ("totals", groups):
        error = np.sqrt(np.diag(members @ slopes @ covariance @ slopes.T @ members.T))
        expected = np.column_stack([members @ excess, error, np.sqrt(members @ variance)])
        found = tables[name][["excess_demand", "std_error", "unobserved_sd"]]
        if (errors, name) == ("cluster", "totals"):  # the last holds both years of each market
            assert found.unobserved_sd.iloc[-1] >= expected[-1, 2] * (1 - 1e-4)
            expected[-1, 2] = found.unobserved_sd.iloc[-1]
        np.testing.assert_allclose(found, expected, rtol=1e-4)
    ends = stats.norm.interval(0.95, expected[:, 0], np.hypot(error, expected[:, 2]))
    np.testing.assert_allclose(tables["totals"][["lower", "upper"]].T, ends, atol=1e-3 * error[0])


@pytest.mark.parametrize("errors", ["cluster", "bootstrap"])
def test_analyses_have_the_errors_of_the_estimate(errors):
    result, built = fit(True, errors), problem(True, standard_errors=errors, replicates=20)
    tables = built.analyze("groups", result, by=["year"], serial=True).tables
    pd.testing.assert_frame_equal(tables["groups"], result.tables["totals"])
    if errors == "cluster":
        tables = built.analyze("compare", models=["maddala_nelson"], serial=True).tables
        totals = tables["compare_totals"].drop(columns="model")
        pd.testing.assert_frame_equal(totals, result.tables["totals"][totals.columns])
        found = tables["compare_coefficients"].std_error
        np.testing.assert_allclose(found, result.parameters.std_error)


def test_each_replicate_has_its_own_first_stage_in_the_totals():
    result = fit(True, "bootstrap")
    tables = result.tables
    draws = np.hstack([tables["replicates"], tables["first_stage_replicates"]])
    totals = [each_market(values, True)[1].sum() for values in draws]
    assert tables["totals"].std_error.iloc[-1] == pytest.approx(np.std(totals, ddof=1))
    np.testing.assert_allclose(result.covariance, tables["replicates"].cov())
    sample = resampled(problem(True)._model.setup, 0)
    rows = TABLE.set_index("fte").loc[sample.quantity].reset_index()
    assert len(rows) == COUNT > rows.fte.nunique()
    assert (rows.groupby("market").year.mean() == 0.5).all()  # a market's years stay together
    first = OLS(np.log(rows.wage), rows.assign(one=1.0)[["one", "x", "z", "v"]]).fit()
    np.testing.assert_allclose(draws[0, -4:], first.params)


def test_the_bootstraps_own_error_is_that_of_a_standard_deviation():
    result = fit(True, "bootstrap")
    kurtosis = np.median(stats.kurtosis(result.tables["replicates"], fisher=False))
    relative_variance_of_variance = kurtosis / 20 - 17 / (20 * 19)
    assert f"about {np.sqrt(relative_variance_of_variance) / 2:.0%}." in result.notes[-1]


def test_the_likelihood_ratio_has_a_degree_of_freedom_for_each_slope():
    noise = np.random.default_rng(2).normal(size=(COUNT, 2))
    table, spec = TABLE.assign(a=noise[:, 0], b=noise[:, 1]), {"indicators": ["a", "b"]}
    joint = problem(False, table, spec | {"combine": "joint"}, standard_errors="hessian")
    result = joint.fit(serial=True)
    own = stats.multivariate_normal(noise.mean(axis=0), np.cov(noise.T, ddof=0)).logpdf(noise).sum()
    statistic = 2 * (result.log_likelihood - fit(False, "hessian").log_likelihood - own)
    row = result.tables["likelihood_ratio"].iloc[0]
    assert row.p_value == pytest.approx(stats.chi2(2).sf(statistic))


def test_copies_of_markets_are_no_evidence():
    copies = pd.concat([TABLE.assign(year=TABLE.year + 2 * k) for k in range(4)])
    result = problem(False, copies, standard_errors="hessian").fit(serial=True)
    at, covariances = reference(False)
    ratio = 4 * np.trace(np.linalg.solve(covariances["hessian"], covariances["cluster"])) / len(at)
    assert f" {ratio * 199 / 200:.1f} " in the("shortage-dependent-errors", result.warnings)
    clustered = fit(False, "cluster").parameters.std_error
    np.testing.assert_allclose(result.tables["standard_errors"].cluster, clustered, rtol=1e-5)
