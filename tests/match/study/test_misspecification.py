"""The misspecification study, against brute force and the published biases."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from benchmarks.misspecification import compare
from medmatch_dist.cli.main import main
from medmatch_dist.match import stable_match
from medmatch_dist.match.study.grid_estimator import GRID, GridEstimator

JOB = Path(__file__).parents[3] / "jobs/misspecification.toml"


def moments(x, z, match):
    return np.mean(x * z[match]), np.mean((x - pd.Series(x).groupby(match).transform("mean")) ** 2)


def test_predictions_are_the_mean_over_all_pairings_of_draws():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=28), rng.normal(size=10)  # two seats stay empty
    x_shocks, z_shocks = rng.normal(size=(4, 28)), rng.normal(size=(4, 10))
    matches = [
        stable_match(np.tile(0.6 * z + xi, (28, 1)), 1.3 * x + e, np.full(10, 3))
        for e in x_shocks
        for xi in z_shocks
    ]
    sorting, within = GridEstimator(x, z, 3, x_shocks, z_shocks).predicted(130)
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


def test_the_job_reproduces_the_published_biases(tmp_path):
    assert main(["check", str(JOB)]) == 0
    command = ["run", str(JOB), "--out", str(tmp_path), "--serial"]
    assert main([*command, "--set", "study.replications=16"]) == 0
    table = pd.read_csv(tmp_path / "tables/misspecification.csv")
    first = "delta_alpha delta_beta rho kappa bias_alpha rmse_alpha bias_beta rmse_beta"
    assert list(table.columns[:8]) == first.split() and len(table) == 24
    # 96 errors, each a t with 15 degrees of freedom. One in 3,000 is beyond 4.6.
    assert compare(table, 16).filter(like="z_bias").abs().max().max() < 4.6
    assert (table.unmatched[table.rho == 0] == 0).all()
    assert table.unmatched[table.rho == 0.4].item() == pytest.approx(7 * 0.4, abs=1.2)
    assert "Misspecification study" in (tmp_path / "report.html").read_text()
    assert np.isnan(mm.load(tmp_path).objective)
    assert main([*command, "--set", "study.replications=17"]) == 2
