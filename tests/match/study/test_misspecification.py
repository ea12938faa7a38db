"""The misspecification study, against brute force."""

import numpy as np
import pandas as pd

from medmatch_dist.match import stable_match
from medmatch_dist.match.study.grid_estimator import GRID, GridEstimator


def moments(x, z, match):
    return np.mean(x * z[match]), np.mean((x - pd.Series(x).groupby(match).transform("mean")) ** 2)


def test_predictions_are_the_mean_over_all_pairings_of_draws():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=28), rng.normal(size=10)  # two seats stay empty
    epsilon, xi = rng.normal(size=(4, 28)), rng.normal(size=(4, 10))
    matches = [
        stable_match(np.tile(0.6 * z + quality, (28, 1)), 1.3 * x + e, np.full(10, 3))
        for e in epsilon
        for quality in xi
    ]
    sorting, within = GridEstimator(x, z, 3, epsilon, xi).predicted(130)
    expected = np.mean([moments(x, z, match) for match in matches], axis=0)
    np.testing.assert_allclose([sorting[60], within], expected)


def test_two_passes_find_the_whole_grids_minimum():
    rng = np.random.default_rng(1)
    x, z = rng.normal(size=700), rng.normal(size=100)
    estimator = GridEstimator(x, z, 7, rng.normal(size=(50, 700)), rng.normal(size=(50, 100)))
    for alpha in (0.4, 0.8, 1.0, 1.5):
        utility = np.tile(z + rng.normal(size=100), (700, 1))
        match = stable_match(utility, alpha * x + rng.normal(size=700), np.full(100, 7))
        whole = estimator.nearest(moments(x, z, match), range(len(GRID)))
        assert estimator.estimate(match) == tuple(GRID[list(whole)])
