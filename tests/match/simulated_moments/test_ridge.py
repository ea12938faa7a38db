"""Tracing the ridge, on made-up moments for which the curve and its statistic have a closed form.

The moments are linear in the spread s and in a - bend * s^2, for the other parameters a. Their
noise is proportional to 1 + growth * s.
"""

from types import SimpleNamespace

import numpy as np
import pytest

from medmatch_dist.match.estimators.simulated_moments.variance.ridge import trace_ridge
from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.stats.sandwich import Sandwich

ESTIMATE, SPREAD = np.array([0.5, 1.0, -0.3]), 1


@pytest.mark.parametrize(("bend", "growth"), [(0.0, 0.0), (0.0, 2.0), (0.4, 0.0), (0.4, 2.0)])
def test_the_statistic_is_a_wald_test_with_the_error_at_the_value_tested(bend, growth):
    rng = np.random.default_rng(0)
    slopes, mixing, whitener = (rng.normal(size=(7, columns)) for columns in (3, 7, 7))
    slopes, bends = 10 * slopes, bend * np.array([1.0, 0.0, -0.5])

    def means(points, *_):
        return (points - bends * points[:, [SPREAD]] ** 2) @ slopes.T

    def noise(spread):
        return (1 + growth * spread) / (1 + growth * ESTIMATE[SPREAD])

    def data_sets(_, point, errors, purpose):
        normal = np.random.default_rng(1).normal(size=(len(errors), 7))
        return means(point[None]) + noise(point[SPREAD]) * (normal - normal.mean(axis=0)) @ mixing

    simulator = SimpleNamespace(
        seed=0,
        differences=lambda ahead, behind, _: means(ahead) - means(behind),
        means=means,
        replicates=data_sets,
        moments=SimpleNamespace(whitener=whitener),
    )
    box = Box(np.array([-np.inf, 0.0, -np.inf]), np.full(3, np.inf))
    coordinates = SimpleNamespace(
        free=np.ones(3, dtype=bool),
        origin=ESTIMATE,
        geometry=Geometry(box, np.eye(3), 0.3),
        parameters=lambda points: points,
    )
    jacobian = whitener @ (means(ESTIMATE + np.eye(3)) - means(ESTIMATE - np.eye(3))).T / 2
    variance = whitener @ mixing.T @ mixing @ whitener.T
    sandwich = Sandwich(jacobian, np.zeros((3, 3)), variance)
    ridge = trace_ridge(simulator, None, coordinates, sandwich, SPREAD)

    # Weighted least squares of the moments on the slopes estimates a - bend * s^2, and s.
    estimator = np.linalg.pinv(whitener @ slopes)
    covariance = (estimator @ variance @ estimator.T)[SPREAD]
    spreads = ridge.parameters[:, SPREAD]
    moves = spreads - ESTIMATE[SPREAD]
    wald = moves / (np.sqrt(covariance[SPREAD]) * noise(spreads))
    curve = ESTIMATE + np.outer(moves, covariance / covariance[SPREAD])
    curve += np.outer(spreads**2 - ESTIMATE[SPREAD] ** 2, bends)
    np.testing.assert_allclose(ridge.z, wald, atol=1e-8)
    np.testing.assert_allclose(ridge.parameters, curve, atol=1e-5)
    assert ridge.z[0] < -1.96 and ridge.z[-1] > 1.96 and ridge.ends == (spreads[0] == 0, False)
