"""The Jacobian of the simulated moments at an estimate, for its standard errors.

Simulated moments are step functions, so their slopes need care. Short steps give mostly noise,
which passes for information and makes the errors too small, while long steps run into curvature.
This file chooses the steps and the numbers of draws so that neither matters. Each step is judged on
its own, so that only the few directions that are weak or curved cost many draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.differences import choose_steps, secant_jacobian, secants, too_long
from medmatch_dist.stats.sandwich import Sandwich

SIGNAL = 2.0  # the least length of a step before any halving, in standard errors
TARGET_NOISE = 0.05  # understates a standard error by at most 2.5%
_MOMENTS_AT_SIGNAL = 36  # the noise in a difference grows with the root of the number of moments
_PILOT_DRAWS = 8, 12, 20  # each pilot chooses the steps of the next
# The draws in each of the two Jacobians. A step is halved at most once for each check, and a
# shorter step needs more draws.
_CHECK_DRAWS, _MOST_DRAWS = (60, 240, 480), 960


class Jacobians(NamedTuple):
    """Two estimates of the whitened moments' Jacobian, from independent draws.

    Attributes:
        pair: (2, moments, coordinates).
        draws: The most draws that any step had, in both together.
        shortened: The number of steps that were halved because the moments curve.
    """

    pair: Floats
    draws: int
    shortened: int


def jacobian_draws(free: int) -> int:
    """A forecast of the cost of `Differences.jacobians`, in draws of every market."""
    return 2 * free * (sum(_PILOT_DRAWS) + 5 * _CHECK_DRAWS[0])


class Differences:
    """Finite differences of the whitened moments at the estimate, on draws of their own."""

    def __init__(self, simulator: Simulator, coordinates: Coordinates) -> None:
        self._simulator, self._coordinates = simulator, coordinates
        self._box = coordinates.geometry.box
        self._origin = self._box.clip(coordinates.origin)

    def along(self, steps: Floats, draws: int, purpose: str) -> Floats:
        """Return one Jacobian, (moments, coordinates), from a full set of steps."""
        return secant_jacobian(self._residuals(draws, purpose), self._origin, steps, self._box)

    def pilot_steps(self) -> Floats:
        """Return steps, one in each row, that move the moments by about the same amount."""
        moments, geometry = len(self._simulator.moments.names), self._coordinates.geometry
        signal = SIGNAL * np.sqrt(max(1.0, moments / _MOMENTS_AT_SIGNAL))
        steps = choose_steps(self._origin, geometry, None, signal)
        for pilot, draws in enumerate(_PILOT_DRAWS):
            jacobian = self.along(steps, draws, f"jacobian pilot {pilot}")
            steps = choose_steps(self._origin, geometry, jacobian, signal)
        return steps

    def jacobians(self, expect_more: Callable[[int], None]) -> Jacobians:
        """Shorten the steps until the moments are linear over them, and then add draws.

        `expect_more` is told of any draws beyond `jacobian_draws`, for the display of time left.
        """
        steps = self.pilot_steps()
        spans, changes = self._twice(steps, _CHECK_DRAWS[0], "jacobian")
        draws, shortened = np.full(len(steps), _CHECK_DRAWS[0]), np.zeros(len(steps), dtype=bool)
        doubtful = np.arange(len(steps))
        for used in _CHECK_DRAWS:
            if shortened.any():
                expect_more(8 * len(doubtful) * used)
                changes[:, doubtful] = self._twice(steps[doubtful], used, "jacobian")[1]
                draws[doubtful] = used
            half_spans, halves = self._twice(steps[doubtful] / 2, used, "jacobian")
            stretch = np.linalg.norm(spans[doubtful], axis=1) / np.linalg.norm(half_spans, axis=1)
            curved = too_long(changes[:, doubtful], halves * stretch[:, None])
            # A step stays as it is if half of it would be too noisy even with the most draws.
            curved &= _noise_shares(halves) * used / _MOST_DRAWS <= TARGET_NOISE / 2
            doubtful = doubtful[curved]
            if not len(doubtful):
                break
            steps[doubtful] /= 2
            spans[doubtful], changes[:, doubtful] = half_spans[curved], halves[:, curved]
            shortened[doubtful] = True

        while (noisy := _noisiest(changes, draws < _MOST_DRAWS)).any():
            expect_more(4 * int(draws[noisy].sum()))
            for used in np.unique(draws[noisy]).tolist():
                rows = noisy & (draws == used)
                more = self._twice(steps[rows], used, f"jacobian from {used}")[1]
                changes[:, rows] = (changes[:, rows] + more) / 2
            draws[noisy] *= 2
        pair = np.linalg.solve(spans, changes).transpose(0, 2, 1)
        return Jacobians(pair, 2 * int(draws.max()), int(shortened.sum()))

    def _residuals(self, draws: int, purpose: str) -> Callable[[Floats], Floats]:
        def residuals(points: Floats) -> Floats:
            return self._simulator.residuals(self._coordinates.parameters(points), draws, purpose)

        return residuals

    def _twice(self, steps: Floats, draws: int, purpose: str) -> tuple[Floats, Floats]:
        """Return the `secants` of these steps, with two independent sets of changes."""
        (spans, first), (_, second) = (
            secants(self._residuals(draws, f"{purpose} {half}"), self._origin, steps, self._box)
            for half in "AB"
        )
        return spans, np.array([first, second])


def _noise_shares(changes: Floats) -> Floats:
    """Return the share of each step's information that is noise, from two sets of `changes`."""
    first, second = changes
    noise, size = (np.sum((first + sign * second) ** 2, axis=1) for sign in (-1, 1))
    return np.divide(noise, size, out=np.ones_like(size), where=size > noise)


def _noisiest(changes: Floats, allowed: Flags) -> Flags:
    """Return the steps that should get more draws, among those that are `allowed` any.

    That is none, once noise is a small share of the information in every combination of them.
    """
    first, second = changes[:, allowed]
    chosen = np.zeros(len(allowed), dtype=bool)
    if not allowed.any():
        return chosen
    if Sandwich(first.T, second.T, np.eye(first.shape[1])).noise_share > TARGET_NOISE:
        shares = _noise_shares(changes[:, allowed])
        chosen[allowed] = shares >= shares.max() / 2
    return chosen
