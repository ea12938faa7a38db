"""Slopes from pairs of points, on residuals whose Jacobian is known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.optimize.slopes import choose_steps, measure_slopes, paired_points


def cube(size, dimensions):
    return Box(np.full(dimensions, -size), np.full(dimensions, size))


@given(st.integers(0, 2**32), st.integers(1, 30), st.sampled_from([1.0, 1e-3]))
def test_slopes_are_exact_for_a_linear_map_even_in_a_corner_of_a_narrow_box(seed, dimensions, size):
    rng = np.random.default_rng(seed)
    true = rng.normal(size=(40, dimensions)) * 10.0 ** rng.integers(-2, 3, dimensions)
    box = cube(np.append(size, np.ones(dimensions - 1)), dimensions)
    point = box.clip(1.5 * rng.normal(size=dimensions))

    def differences(ahead, behind):
        assert (np.abs([ahead, behind]) <= box.upper).all()
        return (ahead - behind) @ true.T

    steps = choose_steps(Geometry(box, np.eye(dimensions), 0.3), true.T @ true, signal=8.0)
    found = measure_slopes(differences, point, steps, box, 0, rng)
    np.testing.assert_allclose(found.jacobian, true, atol=1e-7)
    assert np.linalg.norm(steps @ true.T) <= 8 + 1e-6 and np.linalg.norm(steps) <= 0.45 + 1e-9


def test_curvature_of_even_order_cancels():
    rng = np.random.default_rng(0)
    linear, square = rng.normal(size=(7, 5)), rng.normal(size=(7, 5, 5))

    def residuals(points):
        return points @ linear.T + np.einsum("mij,pi,pj->pm", square, points, points)

    point, steps = rng.normal(size=5), rng.normal(size=(5, 5))
    found = measure_slopes(
        lambda a, b: residuals(a) - residuals(b), point, steps, cube(99.0, 5), 0, rng
    )
    np.testing.assert_allclose(found.jacobian, linear + (square + square.mT) @ point, atol=1e-9)


def test_a_coordinate_at_its_bound_moves_as_far_as_any_other():
    box = Box(np.zeros(3), np.full(3, 9.0))
    rng = np.random.default_rng(0)
    ahead, behind = paired_points(np.array([0.0, 0.1, 5.0]), 0.3 * np.eye(3), box, 40, rng)
    moves = ahead - behind
    np.testing.assert_allclose(moves.T @ moves, 48 * 0.6**2 * np.eye(3), atol=1e-12)
    assert min(ahead.min(), behind.min()) == 0


@pytest.mark.parametrize("pairs", [16, 64])
def test_the_noise_that_is_reported_is_the_noise_that_there_is(pairs):
    """Pairs differ in their noise, as they do when the moments are step functions."""
    rng = np.random.default_rng(0)
    true, steps = rng.normal(size=(50, 9)), rng.normal(size=(9, 9))

    def differences(ahead, behind):
        noise = rng.normal(size=(len(ahead), 50)) * rng.uniform(0, 2, (len(ahead), 1))
        return (ahead - behind) @ true.T + noise

    found = [
        measure_slopes(differences, np.zeros(9), steps, cube(99.0, 9), pairs, rng)
        for _ in range(300)
    ]
    actual = np.mean([(s.jacobian - true).T @ (s.jacobian - true) for s in found], axis=0)
    reported = np.mean([each.noise for each in found], axis=0)
    np.testing.assert_allclose(np.linalg.eigvals(np.linalg.solve(actual, reported)), 1, atol=0.1)


def test_noise_does_not_shorten_the_steps_round_after_round():
    """Noise exceeds the signal here. Taken for information, it would shrink them to nothing."""
    rng, geometry = np.random.default_rng(0), Geometry(cube(99.0, 10), np.eye(10), 30.0)
    true, information = np.linalg.qr(rng.normal(size=(200, 10))).Q, None

    def differences(ahead, behind):
        return (ahead - behind) @ true.T + rng.normal(size=(len(ahead), 200))

    for _ in range(12):
        steps = choose_steps(geometry, information, signal=5.0)
        found = measure_slopes(differences, np.zeros(10), steps, geometry.box, 0, rng)
        information = found.information
    assert 5 / 1.5 < np.linalg.norm(steps) < 5 * 1.5
