"""The Jacobian at an estimate, on noisy moments whose slopes are known."""

from collections import Counter
from types import SimpleNamespace

import numpy as np

from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import (
    TARGET_NOISE,
    Differences,
)
from medmatch_dist.optimize.differences import Geometry
from medmatch_dist.optimize.problem import Box
from medmatch_dist.stats.sandwich import Sandwich

MOMENTS, SIZE = 60, 6


def measured(smooth, lower=-np.inf):
    """Each evaluation has noise of its own, of a size that a real one has."""
    rng, spent = np.random.default_rng(0), Counter()

    def residuals(points, draws, purpose):
        spent[purpose.split()[1]] += len(points) * draws
        return smooth(points) + 0.6 * rng.normal(size=(len(points), MOMENTS)) / np.sqrt(draws)

    box = Box(np.full(SIZE, lower), np.full(SIZE, np.inf))
    geometry = Geometry(box, np.eye(SIZE), 0.3)
    coordinates = SimpleNamespace(geometry=geometry, origin=np.zeros(SIZE), parameters=np.asarray)
    simulator = SimpleNamespace(residuals=residuals, moments=SimpleNamespace(names=range(MOMENTS)))
    found = Differences(simulator, coordinates).jacobians(lambda _: None)
    return found, Sandwich(*found.pair, np.eye(MOMENTS)), spent


def slopes(strengths):
    """Orthogonal directions of these strengths, none of them along an axis."""
    rng = np.random.default_rng(1)
    left, right = (np.linalg.qr(rng.normal(size=(rows, SIZE))).Q for rows in (MOMENTS, SIZE))
    return left * strengths @ right.T


def assert_errors(sandwich, true):
    found = np.sqrt(np.diag(sandwich.covariance(np.eye(SIZE))))
    np.testing.assert_allclose(found, np.sqrt(np.diag(np.linalg.inv(true.T @ true))), rtol=0.08)


def test_a_weak_direction_gets_more_draws_and_the_others_do_not():
    true = slopes([200, 100, 50, 30, 20, 2.5])
    found, sandwich, spent = measured(lambda points: points @ true.T)
    assert_errors(sandwich, true)
    assert sandwich.noise_share <= TARGET_NOISE and found.draws >= 480
    assert spent["from"] < 2 * 2 * found.draws  # two points for each of at most two steps


def test_a_direction_that_moves_nothing_costs_the_others_no_draws():
    true = slopes([200, 100, 50, 30, 20, 0])
    found, sandwich, spent = measured(lambda points: points @ true.T)
    assert np.isnan(sandwich.covariance(np.eye(SIZE))).all()
    assert spent["from"] < 2 * 2 * found.draws


def test_a_step_over_which_the_moments_flatten_is_shortened():
    true = slopes([200, 100, 50, 30, 20, 15])
    weakest = np.linalg.svd(true).Vh[-1]

    def flattening(points):
        along = points @ weakest
        return (points + np.outer(np.tanh(8 * along) / 8 - along, weakest)) @ true.T

    found, sandwich, _ = measured(flattening)
    assert found.shortened >= 1
    assert_errors(sandwich, true)


def test_at_a_bound_the_differences_are_one_sided():
    true = slopes([200, 100, 50, 30, 20, 15])

    def inside(points):
        assert (points >= 0).all()
        return points @ true.T

    assert_errors(measured(inside, lower=0.0)[1], true)
