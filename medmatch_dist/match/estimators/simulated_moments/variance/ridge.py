"""Intervals that follow the ridge of a model with idiosyncratic tastes.

Large idiosyncratic tastes with a strong taste for home give much the same matches as small ones
with a weak one. The objective therefore has a ridge, which bends, and ends where their spread is
zero. A normal approximation follows only its tangent, and assumes that the moments are as noisy
everywhere as at the estimate.

So the ridge is traced. At each of several values of the spread, the other parameters are fitted
again, and that value is tested on moments simulated there. This gives a curve through the estimate,
marked off in standard normal units z. The sampling distribution takes a standard normal z along the
curve, and is normal across it. If the moments are linear, that is the sandwich's distribution.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.recipes import descent_options
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.inference.ridge import Ridge
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.gauss_newton import damped_move, gauss_newton
from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.optimize.slopes import Slopes, fewest_pairs
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.sandwich import Sandwich

FAR_ENOUGH = 2.3  # the curve is traced until z is this far from 0
_STEP = 1.25  # in z, between its points
_MOST_POINTS = 5  # on each side
_LEAST_RISE = 0.02  # in z from one point to the next, so that the curve has an inverse
_FIT_DRAWS, _FIT_PAIRS, _FIT_ITERATIONS, _TEST_DRAWS = 20, 64, 2, 300


class _Point(NamedTuple):
    z: float
    coordinates: Floats


def ridge_draws(free: int) -> int:
    """A forecast of the cost of `trace_ridge`, in draws of every market."""
    iteration = 2 * max(_FIT_PAIRS, fewest_pairs(free)) + 5 * _FIT_DRAWS
    return 5 * (_TEST_DRAWS + _FIT_ITERATIONS * iteration)


def trace_ridge(
    simulator: Simulator,
    first_stage: FirstStage | None,
    coordinates: Coordinates,
    sandwich: Sandwich,
    spread: int,
) -> Ridge | None:
    """Trace the curve, or return None if the spread is fixed or has no standard error.

    `spread` is its position among the parameters, and `coordinates` have the user's bounds.
    """
    if not coordinates.free[spread] or coordinates.free.sum() < 2:
        return None
    position = int(coordinates.free[:spread].sum())
    if not sandwich.covariance(np.eye(len(coordinates.origin))[[position]])[0, 0] > 0:
        return None
    tracer = _Tracer(simulator, first_stage, coordinates, sandwich, position)
    (below, is_lowest), (above, is_highest) = tracer.follow(-1), tracer.follow(1)
    points = [*below[:0:-1], *above]
    parameters = coordinates.parameters(np.array([point.coordinates for point in points]))
    return Ridge(position, np.array([p.z for p in points]), parameters, (is_lowest, is_highest))


class _Tracer:
    """Finds points of the curve.

    Let u be the change in the estimate that the sandwich predicts, if the observed moments moved by
    the difference between those simulated at a point and at the estimate. At the true parameters u
    is normal, with the sandwich's covariance. Its entry for the spread gives z. A point is on the
    curve if the other entries of u are what their correlation with that one predicts.
    """

    def __init__(
        self,
        simulator: Simulator,
        first_stage: FirstStage | None,
        coordinates: Coordinates,
        sandwich: Sandwich,
        position: int,
    ) -> None:
        self._simulator, self._first_stage, self._coordinates = simulator, first_stage, coordinates
        self._position, self._box = position, coordinates.geometry.box
        self._origin = self._box.clip(coordinates.origin)
        self._others = others = np.arange(len(self._origin)) != position
        metric = coordinates.geometry.metric[np.ix_(others, others)]
        box = Box(self._box.lower[others], self._box.upper[others])
        self._geometry = Geometry(box, metric, coordinates.geometry.reach)

        factor = sandwich.factor()
        covariance = factor.T @ factor[:, position]
        self._error = np.sqrt(covariance[position])
        self._tangent = covariance / covariance[position]
        change = sandwich.sensitivity(np.eye(len(others))) @ simulator.moments.whitener
        self._along = change[position]
        # What is left of the other entries of u, in the units of the objective.
        across = (change - np.outer(self._tangent, self._along))[others]
        triangle = np.linalg.qr(sandwich.jacobian[:, others]).R
        self._slopes, self._across = Slopes(triangle, 0 * triangle), triangle @ across
        self._rng = stream(simulator.seed, "ridge signs")
        self._rough_centre = self._means(self._origin[None], _FIT_DRAWS)[0]
        self._centre, self._centre_spread = self._simulate(self._origin)

    def follow(self, direction: int) -> tuple[list[_Point], bool]:
        """Return the points on one side, the estimate first, and whether they end at a bound."""
        k, points = self._position, [_Point(0.0, self._origin)]
        bound = (self._box.lower if direction < 0 else self._box.upper)[k]
        move = direction * _STEP * self._error * self._tangent
        while (last := points[-1]).coordinates[k] != bound:
            if abs(last.z) >= FAR_ENOUGH or len(points) > _MOST_POINTS:
                return points, False
            guess = last.coordinates + move
            if direction * (guess[k] + 0.2 * move[k] - bound) >= 0:
                guess = last.coordinates + move * (bound - last.coordinates[k]) / move[k]
                guess[k] = bound
            found = self._fit(self._box.clip(guess))
            rise = max(direction * (found.z - last.z), _LEAST_RISE)
            points.append(_Point(last.z + direction * rise, found.coordinates))
            move = (found.coordinates - last.coordinates) * np.clip(_STEP / rise, 0.3, 2.0)
        return points, True

    def _fit(self, guess: Floats) -> _Point:
        """Fit the other coordinates with few draws, and then correct them with many."""

        def whole(others: Floats) -> Floats:
            points = np.tile(guess, (len(others), 1))
            points[:, self._others] = others
            return points

        def residuals(others: Floats) -> Floats:
            return (self._means(whole(others), _FIT_DRAWS) - self._rough_centre) @ self._across.T

        def differences(ahead: Floats, behind: Floats) -> Floats:
            ahead, behind = (self._coordinates.parameters(whole(end)) for end in (ahead, behind))
            return self._simulator.differences(ahead, behind, "ridge") @ self._across.T

        options = descent_options(_FIT_ITERATIONS, _FIT_DRAWS, _FIT_PAIRS)
        start = guess[self._others]
        minimum, slopes = gauss_newton(
            residuals, differences, start, self._geometry, options, self._rng, self._slopes
        )
        assert slopes is not None
        mean, spread = self._simulate(whole(minimum.point[None])[0])
        gap = mean - self._centre
        reach = self._geometry.reach
        move = damped_move(
            minimum.point, self._across @ gap, slopes.jacobian, self._geometry, reach
        )
        z = self._along @ gap / (self._error * spread / self._centre_spread)
        return _Point(float(z), self._box.clip(whole((minimum.point + move)[None])[0]))

    def _means(self, points: Floats, draws: int) -> Floats:
        return self._simulator.means(self._coordinates.parameters(points), draws, "ridge fit")

    def _simulate(self, point: Floats) -> tuple[Floats, float]:
        """Return the mean moments over simulated data sets, and the spread of u's entry for z."""
        values = self._coordinates.parameters(point[None])[0]
        data_sets = redrawn_moments(
            self._simulator, self._first_stage, values, _TEST_DRAWS, "ridge"
        )
        return data_sets.mean(axis=0), float(np.std(data_sets @ self._along))
