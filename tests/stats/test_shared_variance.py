"""Shares of a variance, and clustered variances, against the textbook's formulas."""

import numpy as np
import pytest
from scipy import stats

from medmatch_dist.stats.few_clusters import clustered_variance, least_squares_information
from medmatch_dist.stats.shared_variance import (
    Residuals,
    SharedVariance,
    allowing_for_few_groups,
    mixed,
)

UNITS, YEARS = 300, 5
UNIT = np.repeat(np.arange(UNITS), YEARS)
GROUPINGS = np.array([UNIT, UNIT // 10])


def signals(rng, count, noise):
    effects = [rng.normal(size=(count, UNITS))[:, codes] for codes in GROUPINGS]
    own, error = rng.normal(size=(2, count, len(UNIT)))
    return lambda shares: mixed(np.array(shares), effects, own) + noise * error


def estimated(seed, truth, noise, is_tested=(False, True)):
    rng = np.random.default_rng(seed)
    observed, residuals = (
        signals(rng, 1, noise)(truth)[0],
        Residuals(0 * UNIT, np.zeros((len(UNIT), 0))),
    )
    simulate = signals(rng, 100, noise)
    return observed, SharedVariance(GROUPINGS, np.array(is_tested), residuals, observed, simulate)


@pytest.mark.parametrize("truth", [(0.5, 0.2), (0.1, 0.6), (0.3, 0.3)])
def test_without_noise_the_shares_are_those_of_a_nested_analysis_of_variance(truth):
    observed, found = estimated(0, truth, 0.0, (False, False))
    table = observed.reshape(-1, 10, YEARS)
    within = table.var(axis=2, ddof=1).mean()
    of_units = table.mean(axis=2).var(axis=1, ddof=1).mean()
    parts = np.array(
        [of_units - within / YEARS, table.mean(axis=(1, 2)).var(ddof=1) - of_units / 10]
    )
    assert found.shares == pytest.approx(parts / (parts.sum() + within), abs=0.02)


def test_noise_in_the_signal_does_not_shrink_the_shares_and_the_intervals_hold_them():
    truth, fits = (
        np.array([0.5, 0.25]),
        [estimated(seed, (0.5, 0.25), 1.0)[1] for seed in range(20)],
    )
    assert np.mean([fit.shares for fit in fits], axis=0) == pytest.approx(truth, abs=0.04)
    ends = np.array([[fit.interval(k)[1:] for k in (0, 1)] for fit in fits])
    assert (
        np.sum((ends[..., 0] <= truth) & (truth <= ends[..., 1])) >= 34
    )  # of 40: 3 errors below 38


def test_a_tested_grouping_is_seldom_included_without_cause():
    fits = [estimated(seed, (0.6, 0.0), 0.5)[1] for seed in range(30)]
    assert sum(fit.is_included[1] for fit in fits) <= 5
    assert all(fit.shares[1] == 0 for fit in fits if not fit.is_included[1])


def test_effects_that_need_more_than_all_the_variance_get_it():
    found = estimated(0, (2.0, 0.0), 2.0)[1]
    assert found.variances[0] == pytest.approx(2.0, abs=0.45)
    assert found.shares.sum() == pytest.approx(1) and found.excess() > 3.5


def test_effects_that_hardly_show_in_the_signal_are_still_measured():
    fits = [estimated(seed, (30.0, 0.0), 12.0)[1].variances[0] for seed in range(8)]
    assert np.mean(fits) == pytest.approx(30, rel=0.2)


@pytest.mark.parametrize("noise", [1e3, 1e30])
def test_a_signal_that_shows_nothing_leaves_every_share_possible_and_none_above_one(noise):
    for seed in range(6):
        found = estimated(seed, (0.5, 0.0), noise)[1]
        assert found.variances.sum() <= 1 + 1e-9
        assert found.interval(0).std_error == 0.5
    assert found.interval(0)[1:] == (0, 1)


def test_only_the_part_from_few_groups_widens_an_interval_and_units_do_not_matter():
    total, part = np.diag([4.0, 1e-12, 9e12]), np.diag([4.0, 0.0, 4.5e12])
    ratios = np.diag(allowing_for_few_groups(total, part, np.full(6, 3.0))) / np.diag(total)
    expected = stats.t.ppf(0.975, [5, np.inf, 20]) / stats.norm.ppf(0.975)
    assert np.sqrt(ratios) == pytest.approx(expected, rel=1e-5)


def clustered(x, y, clusters):
    residuals = y - x @ np.linalg.lstsq(x, y)[0]
    information, bread = least_squares_information(x, residuals.var()), np.linalg.inv(x.T @ x)
    total = x.T @ x * residuals.var()
    return bread @ clustered_variance(x * residuals[:, None], clusters, information, total) @ bread


def test_for_least_squares_the_clustered_variance_is_the_jackknife_with_students_width():
    rng = np.random.default_rng(0)
    clusters = rng.permutation(np.repeat(np.arange(12), rng.integers(1, 9, 12)))
    x = rng.normal(size=(len(clusters), 3)) * [1, 100, 0.01]
    y = rng.normal(size=12)[clusters] + rng.normal(size=len(clusters))
    whole = np.linalg.lstsq(x, y)[0]
    moves = np.array(
        [np.linalg.lstsq(x[clusters != g], y[clusters != g])[0] - whole for g in range(12)]
    )
    factor = 11 / 12 * (stats.t.ppf(0.975, 11) / stats.norm.ppf(0.975)) ** 2
    assert clustered(x, y, clusters) == pytest.approx(factor * moves.T @ moves, rel=1e-8)


def test_a_clusters_own_indicator_keeps_the_variance_that_the_model_gives_it():
    rng, clusters = np.random.default_rng(0), np.repeat(np.arange(10), 8)
    y, x = rng.normal(size=80), np.eye(10)[clusters]
    expected = y.reshape(10, 8).var(axis=1).mean() / 8
    assert np.diag(clustered(x, y, clusters)) == pytest.approx(np.full(10, expected))
