"""Least squares, intervals and tests, against statsmodels and closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.stats.diagnostic import het_breuschpagan, het_white

from medmatch_dist import InputError
from medmatch_dist.stats.fieller import ratio_interval
from medmatch_dist.stats.overidentification import overidentification, with_simulated_tail
from medmatch_dist.stats.regression import breusch_pagan, regress, white
from medmatch_dist.stats.weighting import efficient_whitener


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    x, group = rng.normal(3, 1, (300, 2)), rng.integers(30, size=300)
    y = x @ [1, -2] + rng.normal(size=30)[group] + (1 + x[:, 0]) * rng.normal(size=300)
    return y, x, group, rng.integers(25, size=300)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("effects", [False, True])
def test_least_squares(data, clustered, effects):
    y, x, group, cluster = data
    fit = regress(
        y,
        {"a": x[:, 0], "b": x[:, 1], "sum": x.sum(axis=1)},
        groups=group if effects else None,
        clusters=cluster if clustered else None,
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}} if clustered else {}
    design = np.column_stack([x, np.eye(30)[group] if effects else np.ones(300)])
    other, size = sm.OLS(y, design).fit(use_t=True, **options), len(fit.names)
    assert fit.dropped == ["sum"] and size == 3 - effects
    np.testing.assert_allclose(fit.coefficients, other.params[:size])
    np.testing.assert_allclose(fit.covariance, other.cov_params()[:size, :size])
    np.testing.assert_allclose(fit.table().p_value, other.pvalues[:size], rtol=1e-6)
    np.testing.assert_allclose(
        [fit.r_squared, fit.adjusted_r_squared], [other.rsquared, other.rsquared_adj]
    )
    wald = other.f_test(np.eye(design.shape[1])[:2])
    assert fit.joint_test(["a", "b"]) == pytest.approx((wald.fvalue, 2, wald.pvalue))


def test_groups_within_clusters_cost_no_degrees_of_freedom(data):
    y, x, group, _ = data
    fit = regress(y, {"a": x[:, 0]}, groups=group, clusters=group)
    within = np.eye(300) - np.eye(30)[group] @ np.linalg.pinv(np.eye(30)[group])
    other = sm.OLS(within @ y, sm.add_constant(within @ x[:, 0]))
    other = other.fit(cov_type="cluster", cov_kwds={"groups": group})
    assert fit.table().std_error[0] == pytest.approx(other.bse[1])


def test_too_little_data_is_refused():
    with pytest.raises(InputError, match="2 rows for 2 coefficients"):
        regress(np.array([1.0, 2]), {"a": np.array([1.0, 3])})
    with pytest.raises(InputError, match="one cluster"):
        regress(np.arange(5.0), {}, clusters=np.zeros(5, int))


def test_heteroskedasticity(data):
    y, x, _, _ = data
    residuals = sm.OLS(y, sm.add_constant(x)).fit().resid
    for ours, theirs, df in (breusch_pagan, het_breuschpagan, 2), (white, het_white, 5):
        value, p_value, *_ = theirs(residuals, sm.add_constant(x))
        assert ours(residuals, x) == pytest.approx((value, df, p_value))


def test_fiellers_interval_solves_its_quadratic():
    estimate, covariance = np.array([2.0, 1.0]), np.array([[0.3, 0.1], [0.1, 0.15]])
    form = np.outer(estimate, estimate) - stats.norm.ppf(0.975) ** 2 * covariance
    roots = np.sort(np.roots([form[1, 1], -2 * form[0, 1], form[0, 0]]))
    assert ratio_interval(estimate, covariance, known_sign=False) == pytest.approx(roots, rel=1e-5)


def test_fiellers_interval_covers_when_the_denominator_is_weak():
    rng, covariance = np.random.default_rng(0), np.diag([0.3, 1.0]) ** 2
    draws = rng.multivariate_normal([3.0, 0.5], covariance, 2000)
    draws = draws[draws[:, 1] > 0]
    ends = np.array([ratio_interval(draw, covariance, known_sign=True) for draw in draws])
    # Only draws with a positive denominator get an interval: 2.5% / 69% of those miss.
    assert np.mean((ends[:, 0] <= 6) & (ends[:, 1] >= 6)) == pytest.approx(0.964, abs=0.015)
    assert np.isinf(ends[:, 1]).mean() > 0.8 and (ends[:, 0] > 0).all()
    whole = ratio_interval(np.array([3.0, 0.5]), covariance, known_sign=False)
    assert whole == (-np.inf, np.inf)


def test_overidentification_is_hansens_j_whatever_the_weights():
    rng = np.random.default_rng(0)
    jacobian, gap, root = rng.normal(size=(8, 3)), rng.normal(size=8), rng.normal(size=(8, 8))
    whitener, floored = efficient_whitener(np.eye(8), root @ root.T + np.eye(8))
    np.testing.assert_allclose(np.linalg.inv(whitener.T @ whitener), root @ root.T + np.eye(8))
    hansen = np.linalg.lstsq(whitener @ jacobian, whitener @ gap)[1].item()
    found = overidentification(gap, jacobian, root @ root.T + np.eye(8), 10**8)
    assert found == pytest.approx((hansen, 5, stats.chi2.sf(hansen, 5)), rel=1e-5) and not floored


def test_overidentification_keeps_its_size_with_few_replicates():
    rng = np.random.default_rng(0)
    jacobian, rejected = rng.normal(size=(25, 3)), []
    for _ in range(1500):
        variance = np.cov(rng.normal(size=(25, 50)))
        rejected.append(overidentification(rng.normal(size=25), jacobian, variance, 50).p_value)
    assert np.mean(np.array(rejected) < 0.05) == pytest.approx(0.05, abs=0.017)


def test_overidentification_keeps_its_size_when_the_moments_have_heavy_tails():
    rng = np.random.default_rng(0)
    jacobian, plain, mended = rng.normal(size=(25, 3)), [], []
    for _ in range(1000):
        gap, *others = rng.normal(size=(201, 25)) / np.sqrt(rng.chisquare(20, (201, 1)))
        data_sets = np.array(others)
        plain.append(overidentification(gap, jacobian, np.cov(data_sets.T), 200))
        mended.append(with_simulated_tail(plain[-1], jacobian, data_sets))
    assert np.mean([test.p_value < 0.05 for test in plain]) > 0.1
    assert np.mean([test.p_value < 0.05 for test in mended]) == pytest.approx(0.05, abs=0.02)


def test_a_direction_without_variance_is_floored_and_counted():
    whitener, floored = efficient_whitener(np.eye(2), np.diag([2.0, 0.0]))
    assert floored == 1 and np.diag(whitener) == pytest.approx([2**-0.5, 1000**0.5])
