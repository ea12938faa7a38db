"""The Jacobian at an estimate and the last steps to it, on noisy moments with known slopes."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import (
    MOST_PAIRS,
    TARGET_NOISE,
    Rounds,
)
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import refine
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.model.parameters import ParameterBlocks
from medmatch_dist.stats.sandwich import Sandwich

MOMENTS, SIZE = 60, 6
STRONG = [200, 100, 50, 30, 20, 15]


def space_of(lower=-np.inf):
    """Parameters of human capital are their own coordinates."""
    blocks, ones = ParameterBlocks({"human_capital": list("abcdef")}), np.ones(SIZE)
    return ParameterSpace(blocks, ones, np.eye(SIZE), lower * ones, np.inf * ones, ones, 25.0)


def simulated(smooth, observed=0.0):
    """Each evaluation has noise of its own, of a size that a real one has."""
    rng = np.random.default_rng(0)

    def means(points, draws):
        return smooth(points) + 0.5 * rng.normal(size=(len(points), MOMENTS)) / np.sqrt(draws)

    simulator = SimpleNamespace(
        seed=0,
        means=means,
        differences=lambda ahead, behind, _: means(ahead, 1) - means(behind, 1),
        moments=SimpleNamespace(whitener=np.eye(MOMENTS), observed=observed),
    )
    return simulator, Rounds(simulator, lambda _: Separation.none(SIZE))


def measured(smooth):
    found = simulated(smooth)[1].for_standard_errors(space_of(), np.zeros(SIZE))
    return found, Sandwich(found.slopes.jacobian, found.slopes.noise, np.eye(MOMENTS))


def slopes(strengths):
    """Orthogonal directions of these strengths, none of them along an axis."""
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(rows, SIZE))).Q for rows in (MOMENTS, SIZE))
    return left * strengths @ right.T


def assert_errors(sandwich, true):
    found = np.sqrt(np.diag(sandwich.covariance(np.eye(SIZE))))
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(true.T @ true))), rtol=0.08)


def test_a_weak_direction_gets_more_pairs():
    strong, weak = slopes(STRONG), slopes([200, 100, 50, 30, 20, 1.5])
    usual, _ = measured(lambda points: points @ strong.T)
    found, sandwich = measured(lambda points: points @ weak.T)
    assert_errors(sandwich, weak)
    assert sandwich.noise_share <= TARGET_NOISE and found.pairs > 2 * usual.pairs


def test_a_direction_that_moves_nothing_is_not_identified_and_is_soon_given_up():
    true = slopes([200, 100, 50, 30, 20, 0])
    found, sandwich = measured(lambda points: points @ true.T)
    assert np.isnan(sandwich.covariance(np.eye(SIZE))).all()
    assert found.pairs <= MOST_PAIRS


def test_steps_over_which_the_moments_flatten_are_shortened():
    true = slopes(STRONG)
    weakest = np.linalg.svd(true).Vh[-1]

    def flattening(points):
        along = points @ weakest
        return (points + np.outer(np.tanh(8 * along) / 8 - along, weakest)) @ true.T

    found, sandwich = measured(flattening)
    assert found.is_shortened and not measured(lambda points: points @ true.T)[0].is_shortened
    assert_errors(sandwich, true)


@pytest.mark.parametrize("lower", [-np.inf, 0.0])
@pytest.mark.parametrize("distance", [0.0, 0.3])
def test_the_last_steps_reach_the_least_squares_estimate(lower, distance):
    true, observed = slopes(STRONG), np.random.default_rng(2).normal(size=MOMENTS)
    simulator, rounds = simulated(lambda points: points @ true.T, observed)
    found = refine(simulator, space_of(lower), rounds, np.full(SIZE, distance), 1000)
    exact = lsq_linear(true, observed, (lower, np.inf))
    assert np.sum((true @ found.values - observed) ** 2) < 2 * exact.cost + 0.25
    assert found.converged and not found.is_noisy and (found.values >= lower).all()
    assert rounds.jacobian.slopes.shares.mean() <= 0.02


def test_the_last_steps_report_slopes_that_are_only_noise_and_do_not_follow_them():
    true = slopes([200, 100, 50, 30, 20, 0])
    simulator, rounds = simulated(lambda points: points @ true.T, np.ones(MOMENTS))
    found = refine(simulator, space_of(), rounds, np.zeros(SIZE), 1000)
    assert found.converged and found.is_noisy
    assert abs(found.values @ np.linalg.svd(true).Vh[-1]) < 0.05


def test_the_last_steps_report_a_minimum_that_they_did_not_reach():
    true = slopes(STRONG)
    simulator, rounds = simulated(lambda points: points @ true.T)
    assert not refine(simulator, space_of(), rounds, np.full(SIZE, 10.0), 1000).converged
