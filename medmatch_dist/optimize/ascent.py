"""Local searches for the maximum of a likelihood that has kinks.

A search does not call the likelihood. It is a generator, which yields the point that it wants
evaluated and is sent the value there. So `together` can gather the next points of many searches,
and have the workers evaluate them in one batch.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from medmatch_dist.arrays import Floats


class Request(NamedTuple):
    """A point at which a search needs the value, the gradient and perhaps the curvature."""

    point: Floats
    wants_curvature: bool


class Value(NamedTuple):
    """The function's value and derivatives at one point.

    `curvature` approximates the negative Hessian, and is positive semi-definite.
    """

    value: float
    gradient: Floats
    curvature: Floats

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.curvature))


class LocalMaximum(NamedTuple):
    """The point where a search stopped, and the function's `Value` at it.

    `converged` is false if the search ran out of steps, or was stopped by values that are not
    finite. If even its start has no finite value, it stops there with a value of minus infinity.
    """

    point: Floats
    at: Value
    converged: bool


LocalSearch = Generator[Request, Value, LocalMaximum]


def together(
    searches: Sequence[LocalSearch], evaluate: Callable[[dict[int, Request]], dict[int, Value]]
) -> list[LocalMaximum]:
    """Advance all the searches one step at a time, and return where each one stops.

    `evaluate` is given the request of every unfinished search, keyed by its position in
    `searches`, and returns the values under the same keys.
    """
    requests = {number: next(search) for number, search in enumerate(searches)}
    maxima = {}
    while requests:
        for number, value in evaluate(dict(requests)).items():
            try:
                requests[number] = searches[number].send(value)
            except StopIteration as finished:
                maxima[number] = finished.value
                del requests[number]
    return [maxima[number] for number in range(len(searches))]


def scoring(start: Floats, tolerance: float, steps: int, setbacks: float = np.inf) -> LocalSearch:
    """Fisher scoring: Newton's method with `Value.curvature`, within a trust region.

    The coordinates must be scaled so that a step of length 1 is large. The search converges when
    the next step is expected to gain no more than `tolerance`. It gives up once `setbacks` steps
    have gained much less than was expected, which is the sign of a kink.
    """
    point, radius = start, 1.0
    at = yield Request(point, True)
    if not at.is_finite:
        return LocalMaximum(point, at._replace(value=-np.inf), False)
    met_non_finite = False
    for _ in range(steps):
        step, expected_gain = _trust_region_step(at, radius)
        length = float(np.linalg.norm(step))
        # Values that are not finite shrink the radius, and the gain with it, far from any maximum.
        # A step inside the radius shows that it no longer holds the search back.
        met_non_finite &= length > 0.99 * radius
        if not expected_gain > tolerance:
            return LocalMaximum(point, at, not met_non_finite)
        trial = yield Request(point + step, True)
        gain = trial.value - at.value if trial.is_finite else -np.inf
        if gain > 0:
            point, at = point + step, trial
        if not gain > 0.25 * expected_gain:
            radius, met_non_finite = length / 4, not trial.is_finite
            if (setbacks := setbacks - 1) <= 0:
                break
        elif gain > 0.75 * expected_gain:
            radius = min(max(radius, 2 * length), 2.0)
    return LocalMaximum(point, at, False)


def _trust_region_step(at: Value, radius: float) -> tuple[Floats, float]:
    """The step within `radius` that maximises the quadratic approximation, and its gain."""
    values, axes = np.linalg.eigh(at.curvature)
    values, slope = _floored(values), axes.T @ at.gradient

    def overshoot(log_damping: float) -> float:
        return float(np.linalg.norm(slope / (values + np.exp(log_damping))) - radius)

    damping = 0.0
    if overshoot(-700.0) > 0:
        damping = np.exp(brentq(overshoot, -700.0, np.log(2 * np.linalg.norm(slope) / radius)))
    step = slope / (values + damping)
    return axes @ step, float(slope @ step - values @ step**2 / 2)


def _floored(eigenvalues: Floats) -> Floats:
    return np.maximum(eigenvalues, 1e-12 * max(eigenvalues.max(), 1.0))


def quasi_newton(start: Floats, curvature: Floats, tolerance: float, steps: int) -> LocalSearch:
    """BFGS with a weak Wolfe line search, which can move along kinks where `scoring` stalls.

    The inverse Hessian H starts as the inverse of `curvature`. After a step s that lowers the
    gradient by y, it becomes (I - sy'/s'y) H (I - ys'/s'y) + ss'/s'y. The search converges when no
    step along its direction is expected to gain more than `tolerance`.
    """
    at = yield Request(start, False)
    if not (at.is_finite and np.isfinite(curvature).all()):
        return LocalMaximum(start, at._replace(value=-np.inf, curvature=curvature), False)
    values, axes = np.linalg.eigh(curvature)
    inverse, point = axes / _floored(values) @ axes.T, start
    for _ in range(steps):
        direction = inverse @ at.gradient
        direction /= max(float(np.linalg.norm(direction)), 1.0)
        slope = float(at.gradient @ direction)
        # The line search bisects between a length that is too short and one that is too long.
        low, high, length = 0.0, np.inf, 1.0
        best, met_non_finite = None, False
        while length * slope / 2 > tolerance and high - low > 1e-3 * length and length <= 64:
            trial = yield Request(point + length * direction, False)
            met_non_finite = not trial.is_finite
            if met_non_finite or not trial.value > at.value + 1e-4 * length * slope:
                high = length
            else:
                low, best = length, trial
                if trial.gradient @ direction < 0.9 * slope:
                    break
            length = (low + high) / 2 if np.isfinite(high) else 2 * length
        if best is None:
            return LocalMaximum(point, at._replace(curvature=curvature), not met_non_finite)
        s, y = low * direction, at.gradient - best.gradient
        point, at = point + s, best
        if (sy := s @ y) > 0:
            factor = np.eye(len(point)) - np.outer(s, y) / sy
            inverse = factor @ inverse @ factor.T + np.outer(s, s) / sy
    return LocalMaximum(point, at._replace(curvature=curvature), False)
