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
    sandwich = Sandwich(x, x, variances)
    np.testing.assert_allclose(sandwich.covariance(np.eye(3)), bread @ x.T @ variances @ x @ bread)
    assert sandwich.noise_share < 1e-9


def test_the_noise_share_is_measured():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(20000, 1))
    first, second = signal + 0.5 * rng.normal(size=(2, 20000, 1))
    variance = sparse.eye(20000)
    assert Sandwich(first, second, variance).noise_share == pytest.approx(0.125 / 1.125, rel=0.05)


@pytest.mark.parametrize("noise", [0.0, 0.01])
def test_only_what_the_moments_identify_gets_an_error(noise):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 100))
    first, second = np.column_stack([a, b, b]) + noise * rng.normal(size=(2, 100, 3))
    quantities = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 1, 1.0]])
    variances = np.diag(Sandwich(first, second, np.eye(100)).covariance(quantities))
    assert np.isnan(variances).tolist() == [False, True, True, False]
    identified = np.column_stack([a, b])
    expected = np.diag(np.linalg.inv(identified.T @ identified))
    np.testing.assert_allclose(variances[[0, 3]], expected, rtol=0.05)
