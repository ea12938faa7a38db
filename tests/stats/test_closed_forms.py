"""Joint tests, sandwiches, weights and intervals, against closed forms."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from medmatch_dist.stats.fieller import ratio_interval
from medmatch_dist.stats.overidentification import overidentification
from medmatch_dist.stats.regression import regress
from medmatch_dist.stats.sandwich import Sandwich
from medmatch_dist.stats.weighting import efficient_whitener


def test_a_joint_test_does_not_depend_on_the_terms_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 2))
    y = x @ [0.1, 1] + rng.normal(size=80)
    fit = regress(y, {"a": 1e-5 * x[:, 0], "b": 1e5 * x[:, 1]})
    assert fit.joint_test(["a", "b"]).value == pytest.approx(
        sm.OLS(y, sm.add_constant(x)).fit().fvalue
    )


def test_the_sandwich_takes_the_noise_out_of_its_bread():
    rng = np.random.default_rng(0)
    x, noise, root = rng.normal(size=(30, 3)), rng.normal(size=(30, 3)), rng.normal(size=(30, 30))
    sandwich = Sandwich(x, 0.05 * noise.T @ noise, root @ root.T)
    influence = np.linalg.solve(x.T @ x - 0.05 * noise.T @ noise, x.T)
    covariance = influence @ root @ root.T @ influence.T
    np.testing.assert_allclose(sandwich.sensitivity(np.eye(3)), influence)
    np.testing.assert_allclose(sandwich.covariance(np.eye(3)), covariance)
    np.testing.assert_allclose(sandwich.factor().T @ sandwich.factor(), covariance)


def test_a_quantity_may_draw_a_tenth_of_its_variance_from_noise():
    """The moments move with the first parameter. With the second they are mostly noise."""
    sandwich = Sandwich(np.eye(100, 2), np.diag([0.0, 0.81]), np.eye(100))
    variances = np.diag(sandwich.covariance(np.sqrt([[0.91, 0.09], [0.89, 0.11]])))
    np.testing.assert_allclose(variances, [1, np.nan])


def test_efficient_weights_do_not_depend_on_the_first_ones():
    first, root = np.random.default_rng(0).normal(size=(2, 4, 4))
    variance = root @ root.T + np.eye(4)
    whitener, floored = efficient_whitener(np.triu(first, 1) + np.eye(4), variance)
    np.testing.assert_allclose(whitener.T @ whitener, np.linalg.inv(variance))
    assert not floored


def test_fiellers_interval_solves_his_quadratic():
    (a, b), covariance = (3.0, 2.0), np.array([[0.5, 0.2], [0.2, 0.4]])
    (vaa, vab), (_, vbb) = stats.norm.ppf(0.975) ** 2 * covariance
    roots = np.sort(np.roots([b * b - vbb, -2 * (a * b - vab), a * a - vaa]))
    found = ratio_interval(np.array([a, b]), covariance, known_sign=False)
    np.testing.assert_allclose(found, roots, rtol=1e-5)


def test_the_overidentification_test_has_its_size_with_few_replicates():
    rng = np.random.default_rng(0)
    jacobian, root = rng.normal(size=(8, 2)), rng.normal(size=(8, 8))
    values = []
    for _ in range(2000):
        draws = rng.normal(size=(21, 8)) @ root
        gap = draws[0] + jacobian @ rng.normal(size=2)
        values.append(overidentification(gap, jacobian, np.cov(draws[1:].T), 20).p_value)
    assert stats.kstest(values, "uniform").pvalue > 0.01
