"""Maximising a likelihood with kinks, from several starts that share each batch of work.

A climb is a generator: it yields what it wants evaluated, and is sent the answer.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from medmatch_dist.arrays import Floats


class Request(NamedTuple):
    point: Floats
    wants_curvature: bool


class Value(NamedTuple):
    """`curvature` stands in for the negative Hessian, and is positive semi-definite."""

    value: float
    gradient: Floats
    curvature: Floats

    @property
    def is_finite(self) -> bool:
        return all(np.isfinite(part).all() for part in (self.value, self.gradient, self.curvature))


class LocalMaximum(NamedTuple):
    """`converged` is false if the climb ran out of steps, or into values that are not finite.

    A climb whose start has no finite value ends there, with a value of minus infinity.
    """

    point: Floats
    at: Value
    converged: bool


LocalSearch = Generator[Request, Value, LocalMaximum]


def together(
    climbs: Sequence[LocalSearch], evaluate: Callable[[dict[int, Request]], dict[int, Value]]
) -> list[LocalMaximum]:
    """Run them all to their ends. `evaluate` gets the requests of those still going, by number."""
    requests, summits = {number: next(climb) for number, climb in enumerate(climbs)}, {}
    while requests:
        for number, value in evaluate(dict(requests)).items():
            try:
                requests[number] = climbs[number].send(value)
            except StopIteration as end:
                summits[number] = end.value
                del requests[number]
    return [summits[number] for number in range(len(climbs))]


def scoring(start: Floats, tolerance: float, steps: int) -> LocalSearch:
    """Newton's method in a trust region, for coordinates in which a step of 1 is large."""
    point, radius = start, 1.0
    at = yield Request(point, True)
    if not at.is_finite:
        return LocalMaximum(point, at._replace(value=-np.inf), False)
    is_blocked = False
    for _ in range(steps):
        step, expected = _trusted_step(at, radius)
        length = float(np.linalg.norm(step))
        # Values that are not finite shrink the radius, and the gain with it, far from any maximum.
        # A step inside the radius shows that it no longer holds the search back.
        is_blocked &= length > 0.99 * radius
        if not expected > tolerance:
            return LocalMaximum(point, at, not is_blocked)
        trial = yield Request(point + step, True)
        gain = trial.value - at.value if trial.is_finite else -np.inf
        if gain > 0:
            point, at = point + step, trial
        if not gain > 0.25 * expected:
            radius, is_blocked = length / 4, not trial.is_finite
        elif gain > 0.75 * expected:
            radius = min(max(radius, 2 * length), 2.0)
    return LocalMaximum(point, at, False)


def _trusted_step(at: Value, radius: float) -> tuple[Floats, float]:
    """The best step of the quadratic model within the radius, and its gain."""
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
    """BFGS with a weak Wolfe search, which follows a ridge of kinks where `scoring` stalls."""
    at = yield Request(start, False)
    if not (at.is_finite and np.isfinite(curvature).all()):
        return LocalMaximum(start, at._replace(value=-np.inf, curvature=curvature), False)
    values, axes = np.linalg.eigh(curvature)
    inverse, point = axes / _floored(values) @ axes.T, start
    for _ in range(steps):
        direction = inverse @ at.gradient
        direction /= max(float(np.linalg.norm(direction)), 1.0)
        slope, low, high, length = float(at.gradient @ direction), 0.0, np.inf, 1.0
        best, is_blocked = None, False
        while length * slope / 2 > tolerance and high - low > 1e-3 * length and length <= 64:
            trial = yield Request(point + length * direction, False)
            is_blocked = not trial.is_finite
            if is_blocked or not trial.value > at.value + 1e-4 * length * slope:
                high = length
            else:
                low, best = length, trial
                if trial.gradient @ direction < 0.9 * slope:
                    break
            length = (low + high) / 2 if np.isfinite(high) else 2 * length
        if best is None:
            return LocalMaximum(point, at._replace(curvature=curvature), not is_blocked)
        moved, turned = low * direction, at.gradient - best.gradient
        point, at = point + moved, best
        if (bend := moved @ turned) > 0:
            shear = np.eye(len(point)) - np.outer(moved, turned) / bend
            inverse = shear @ inverse @ shear.T + np.outer(moved, moved) / bend
    return LocalMaximum(point, at._replace(curvature=curvature), False)
