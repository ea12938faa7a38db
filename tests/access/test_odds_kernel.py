"""The compiled exponential, against NumPy's."""

import numpy as np

from medmatch_dist.access.likelihood.odds_kernel import odds


def test_it_is_numpys_exponential_to_rounding_error():
    rng = np.random.default_rng(0)
    extremes = [0.0, np.inf, -np.inf, np.nan, np.nan, 1e300]
    utility = np.concatenate([extremes, rng.normal(size=5000), rng.uniform(-800, 800, 5000)])
    available = np.arange(len(utility)) % 7 != 4
    expected = np.where(available, np.exp(np.clip(utility, -690, 690)), 0.0)
    odds(utility, available, 690.0)
    np.testing.assert_allclose(utility, expected, rtol=5e-16)
    assert utility[0] == 1
