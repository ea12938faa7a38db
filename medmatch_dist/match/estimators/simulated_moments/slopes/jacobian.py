"""The Jacobian of the simulated moments near an estimate, from rounds of paired points.

`optimize/slopes.py` has the method. One round is too noisy for the last steps of a search or for
standard errors, so rounds are pooled. They are kept as parameters, which lets them serve in any
coordinates, and a round is forgotten once the estimate has moved away from it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.slopes import (
    Slopes,
    choose_steps,
    fewest_pairs,
    paired_points,
    usual_signal,
)
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.sandwich import UNUSABLE_NOISE

TARGET_NOISE = 0.05  # the share of the information, in the worst direction, for standard errors
_LENGTH_ERROR = 0.025  # sqrt(share / moments), the error in a slope's length
MOST_PAIRS = 2048
_FIRST_PAIRS = 128
_PILOT_PAIRS = 64  # in the second of two rounds that only choose the steps of the next
# Noise grows with the number of moments M. Steps of sqrt(M) / 8 standard errors give any model
# about the same noise for its pairs, and spare a small one the curvature of longer steps.
_STEP_PER_MOMENT = 1 / 8
# In a slope, when its step is doubled. Curvature usually biases it by a third of that change.
_TOLERATED_CHANGE = 0.12
# A round serves within this distance, in standard errors and in the coordinates' own metric.
_NEAR_ERRORS, _NEAR_LENGTH = 3.0, 0.15


class Jacobian(NamedTuple):
    """The whitened moments' slopes at the anchor of `coordinates`, from so many `pairs`.

    `separation` holds the terms that the data cannot bound, which have no coordinate.
    `is_shortened` says that the steps were halved because the moments curve.
    """

    coordinates: Coordinates
    separation: Separation
    slopes: Slopes
    pairs: int
    is_shortened: bool = False

    def within(self, space: ParameterSpace) -> Coordinates:
        """The same coordinates, with the user's bounds."""
        return Coordinates(
            space, self.coordinates.anchor, self.coordinates.pivot, self.separation.leads
        )

    def pairs_needed(self, target: float, summary: Callable[[Floats], float]) -> int:
        """The pairs at which a `summary` of the shares of noise would fall to `target`.

        A direction that would be unusable even with the most pairs is left out.
        """
        shares = np.minimum(self.slopes.shares, 1 - 1e-9)
        odds = self.pairs * shares / (1 - shares)  # of noise to information, with one pair
        odds = odds[odds / (odds + MOST_PAIRS) <= UNUSABLE_NOISE]
        return min(int(summary(odds) * (1 - target) / target), MOST_PAIRS) if len(odds) else 0


class _Round(NamedTuple):
    centre: Floats
    ahead: Floats
    behind: Floats
    differences: Floats


def inference_coordinates(
    space: ParameterSpace, values: Floats, separation: Separation, pivot: int | None = None
) -> Coordinates:
    """Coordinates in which no separated term moves or is the pivot. A good `pivot` is kept."""
    pivot = Coordinates.around(space, np.where(separation.involved, 0.0, values), pivot).pivot
    return Coordinates(space, values, pivot, separation.leads)


class Rounds:
    """The rounds simulated so far, on draws that nothing else uses.

    Attributes:
        jacobian: From all the rounds that are near the parameters last given to `move_to`.
    """

    jacobian: Jacobian
    _signal: float

    def __init__(self, simulator: Simulator, separation_at: Callable[[Floats], Separation]) -> None:
        self._simulator, self._separation_at = simulator, separation_at
        self._rng = stream(simulator.seed, "jacobian signs")
        self._rounds: list[_Round] = []

    def move_to(self, space: ParameterSpace, values: Floats, misfit: float = 1.0) -> Jacobian:
        """Return the Jacobian at `values`, which takes a new round only if none is near.

        The bounds of `space` decide the pivot, but the pairs may cross them. A model whose
        objective is `misfit` times what chance explains has its distances stretched to match.
        """
        last = self.jacobian if self._rounds else None
        if last is not None:
            self._rounds = [r for r in self._rounds if _is_near(last, r.centre, values, misfit)]
        separation = last.separation if last and self._rounds else self._separation_at(values)
        before = last.coordinates.pivot if last else None
        pivot = inference_coordinates(space, values, separation, before).pivot
        coordinates = Coordinates(space.unrestricted(), values, pivot, separation.leads)
        if last is None or (pivot, separation.leads) != (before, last.separation.leads):
            self._rounds, information = [], None
            moments, count = len(self._simulator.moments.whitener), len(coordinates.origin)
            self._signal = min(usual_signal(moments), _STEP_PER_MOMENT * np.sqrt(moments * count))
            for pairs, signal in (0, usual_signal(moments)), (_PILOT_PAIRS, self._signal):
                pilot = self._round(coordinates, information, pairs, signal)
                information = _pooled(coordinates, separation, [pilot]).slopes.information
        else:
            information = last.slopes.information
        if not self._rounds:
            self._rounds = [self._round(coordinates, information, _FIRST_PAIRS)]
        self.jacobian = _pooled(coordinates, separation, self._rounds)
        return self.jacobian

    def add(self, needed: int) -> Jacobian:
        """Add a round towards so many pairs. It is kept small, as the estimate may yet move."""
        coordinates, separation, slopes, pairs, _ = self.jacobian
        more = min(max(needed - pairs, pairs // 4), 3 * pairs)
        self._rounds.append(self._round(coordinates, slopes.information, more))
        self.jacobian = _pooled(coordinates, separation, self._rounds)
        return self.jacobian

    def for_standard_errors(
        self, space: ParameterSpace, values: Floats, misfit: float = 1.0
    ) -> Jacobian:
        """Return the Jacobian at `values`, with little noise or curvature in any direction.

        The slopes are compared with those over steps twice as long. If they differ, they are
        measured again over steps half as long. A weak direction's step hardly changes, since it is
        limited by the geometry's reach and not by the signal. Within a step of a bound there is no
        such check. An interval reaches away from the bound, and the longer secant describes it.
        """
        self.move_to(space.unrestricted(), values, misfit)
        coordinates, separation, slopes, *_ = self._with_little_noise()
        box, origin = coordinates.geometry.box, coordinates.origin
        steps = choose_steps(coordinates.geometry, slopes.information, self._signal)
        if (np.linalg.norm(steps, axis=0) > box.room(origin)).any():
            return self.jacobian
        pairs = min(4 * MOST_PAIRS // len(slopes.jacobian), 4 * _FIRST_PAIRS)
        check = self._round(coordinates, slopes.information, pairs, 2 * self._signal)
        longer = _pooled(coordinates, separation, [check]).slopes
        if not slopes.differs(longer, steps, _TOLERATED_CHANGE):
            return self.jacobian
        self._signal /= 2
        self._rounds = [self._round(coordinates, slopes.information, 4 * _FIRST_PAIRS)]
        self.jacobian = _pooled(coordinates, separation, self._rounds)
        return self._with_little_noise()._replace(is_shortened=True)

    def _with_little_noise(self) -> Jacobian:
        target = min(TARGET_NOISE, len(self.jacobian.slopes.jacobian) * _LENGTH_ERROR**2)
        while self.jacobian.pairs < (needed := self.jacobian.pairs_needed(target, np.max)):
            self.add(needed)
        return self.jacobian

    def _round(
        self, coordinates: Coordinates, information: Floats | None, pairs: int, signal: float = 0.0
    ) -> _Round:
        geometry, whitener = coordinates.geometry, self._simulator.moments.whitener
        steps = choose_steps(geometry, information, signal or self._signal)
        ends = paired_points(coordinates.origin, steps, geometry.box, pairs, self._rng)
        ahead, behind = map(coordinates.parameters, ends)
        differences = self._simulator.differences(ahead, behind, "jacobian") @ whitener.T
        return _Round(coordinates.anchor, ahead, behind, differences)


def jacobian_draws(free: int) -> int:
    """A forecast of the cost of a Jacobian for standard errors, in draws of every market."""
    return 2 * (4 * fewest_pairs(free) + MOST_PAIRS // 2)


def _pooled(coordinates: Coordinates, separation: Separation, rounds: list[_Round]) -> Jacobian:
    moves = np.vstack([coordinates.locate(r.ahead) - coordinates.locate(r.behind) for r in rounds])
    slopes = Slopes.regressed(moves, np.vstack([each.differences for each in rounds]))
    return Jacobian(coordinates, separation, slopes, len(moves))


def _is_near(jacobian: Jacobian, centre: Floats, values: Floats, misfit: float) -> bool:
    move = np.subtract(*jacobian.coordinates.locate(np.array([centre, values])))
    return bool(
        move @ jacobian.slopes.information @ move <= misfit * _NEAR_ERRORS**2
        and move @ jacobian.coordinates.geometry.metric @ move <= _NEAR_LENGTH**2
    )
