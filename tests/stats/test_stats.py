import numpy as np
import pytest
from scipy import sparse

from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.sandwich import Sandwich
from medmatch_dist.stats.weighting import whitener


def test_dependent_columns_name_what_they_are_made_of():
    a, b, c = np.random.default_rng(0).normal(size=(3, 50))
    matrix = np.column_stack([a, 1e9 * b, 0 * a, c, a - 2 * c, 1e-9 * b])
    assert dependent_columns(matrix, 1e-8) == {2: [], 4: [0, 3], 5: [1]}


def test_whitener_inverts_the_covariance():
    replicates = np.random.default_rng(0).normal(size=(200, 4)) @ np.triu(np.ones((4, 4))) + 7
    root = whitener(replicates)
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(np.cov(replicates.T)), atol=1e-10)


def test_sandwich_gives_whites_errors_for_least_squares():
    rng = np.random.default_rng(0)
    x, variances = rng.normal(size=(40, 3)), np.diag(rng.uniform(size=40))
    bread = np.linalg.inv(x.T @ x)
    sandwich = Sandwich(x, np.zeros((3, 3)), variances)
    np.testing.assert_allclose(sandwich.covariance(np.eye(3)), bread @ x.T @ variances @ x @ bread)
    assert sandwich.noise_share < 1e-9


def test_the_sandwich_gives_the_spread_of_an_estimate_whose_jacobian_is_noisy():
    """The estimate sets the noisy Jacobian's product with the residuals to zero."""
    rng = np.random.default_rng(0)
    true = rng.normal(size=(2000, 1))
    noisy = true + 0.5 * rng.normal(size=true.shape)
    estimates = rng.normal(size=(3000, 2000)) @ noisy / (noisy.T @ true)
    sandwich = Sandwich(noisy, np.array([[2000 * 0.25]]), sparse.eye(2000))
    assert sandwich.noise_share == pytest.approx(0.2, rel=0.05)
    assert np.sqrt(sandwich.covariance(np.eye(1))) == pytest.approx(estimates.std(), rel=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_only_what_the_moments_identify_gets_an_error(noise):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 100))
    jacobian = np.column_stack([a, b, b]) + noise * rng.normal(size=(100, 3))
    quantities = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1.0]])
    variances = np.diag(
        Sandwich(jacobian, 100 * noise**2 * np.eye(3), np.eye(100)).covariance(quantities)
    )
    assert np.isnan(variances).tolist() == [False, True, True, False]
    identified = np.column_stack([a, b])
    expected = np.diag(np.linalg.inv(identified.T @ identified))
    np.testing.assert_allclose(variances[[0, 3]], expected, rtol=0.05)


def test_a_parameter_that_moves_nothing_seldom_costs_another_its_error_and_never_has_one():
    """With few moments, its column of noise is correlated with the other columns by chance."""
    rng, true = np.random.default_rng(0), np.eye(20, 4) * [1, 1, 1, 0]
    noisy = true + 0.02 * rng.normal(size=(300, 20, 4))
    sandwiches = [Sandwich(each, 20 * 0.02**2 * np.eye(4), np.eye(20)) for each in noisy]
    missing = np.mean([np.isnan(np.diag(s.covariance(np.eye(4)))) for s in sandwiches], axis=0)
    assert missing[:3].max() < 0.01 and missing[3] == 1
