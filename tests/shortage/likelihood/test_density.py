"""One market's density, at values where a direct formula would overflow or lose its digits."""

import numpy as np
import pytest
from scipy import integrate, stats

from medmatch_dist.shortage.likelihood.density import exact_log_density, regimes


def test_everything_stays_finite_and_right_far_in_the_tails():
    gap_means = np.array([-1e6, -1e3, -101, -99, -40, 0, 40, 1e3, 1e6])
    gap_mean = np.array(np.meshgrid(gap_means, gap_means)).reshape(2, -1)
    ones, zero = np.ones_like(gap_mean), np.zeros(gap_mean.shape[1])
    for linear, quadratic in (0, 0), (1e4, 1e-3), (-1e4, 1e6):
        found = regimes(gap_mean, ones, zero + linear, zero + quadratic)
        assert all(
            np.isfinite(part).all()
            for part in (
                *found,
                *exact_log_density(gap_mean, ones, zero + linear, zero + quadratic),
            )
        )
        assert (found.expected_gap > 0).all() and (
            found.expected_square >= found.expected_gap**2
        ).all()
    found = regimes(gap_mean, ones, zero, zero)
    branches = stats.norm.logcdf(gap_mean) + stats.norm.logpdf(gap_mean[::-1])
    np.testing.assert_allclose(found.log_likelihood, np.logaddexp(*branches), rtol=1e-12)
    for k in range(1, 5):
        parts = [
            integrate.quad(
                lambda x, n=n, c=gap_means[k]: x**n * np.exp(c * x - x * x / 2),
                0,
                -60 / gap_means[k],
                epsabs=0,
            )[0]
            for n in range(3)
        ]
        assert found.expected_gap[0, k] == pytest.approx(parts[1] / parts[0], rel=1e-8)
        assert found.expected_square[0, k] == pytest.approx(parts[2] / parts[0], rel=1e-6)
