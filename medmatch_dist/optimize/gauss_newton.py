"""Levenberg-Marquardt for simulated residuals, which are smooth only over wide steps."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.differences import Geometry, choose_steps, secant_jacobian
from medmatch_dist.optimize.problem import Box, Minimum, Residuals

# Each iteration tries a move for each of these trust radii that shortens it, in units of the
# geometry's reach. It also tries these fractions of the move for the largest radius.
_RADII = (4.0, 1.0, 0.25)
_FRACTIONS = (0.5, 0.2)
_LAST_EVALUATIONS = 6
_LAST_GAIN = 0.04  # a move that would gain this is a fifth of a standard error long


class GaussNewtonOptions(NamedTuple):
    """The settings of a Gauss-Newton search.

    Attributes:
        iterations: The largest number of iterations.
        signal: How far each finite difference should move the residuals.
        tolerance: The search has converged when an iteration lowers the objective by less than
            this.
        noise: The size of the simulation error in the residuals. The search has also converged when
            the fall is below noise * sqrt(objective), which that error could explain.
        is_costly: Whether evaluations cost so much that they should be saved. The longest move is
            then tried alone, before any other.
    """

    iterations: int
    signal: float
    tolerance: float
    noise: float = 0.0
    is_costly: bool = False


def roughness(noise: float, objective: float) -> float:
    """The largest change in the objective that simulation error of size `noise` would explain."""
    return float(6 * noise * np.sqrt(objective))


def gauss_newton(
    residuals: Residuals,
    rough_residuals: Residuals,
    start: Floats,
    geometry: Geometry,
    options: GaussNewtonOptions,
    jacobian: Floats | None = None,
) -> tuple[Minimum, Floats | None]:
    """Minimise the sum of squared residuals, and return the minimum and the last Jacobian.

    An iteration makes two calls: one to the cheaper `rough_residuals` for the finite differences,
    and one to `residuals` for several damped moves at once. A `jacobian` from a nearby point only
    helps to choose the first differences' steps. The search ends without converging if the
    residuals are not finite at the start, in the differences, or at every trial.
    """
    point = geometry.box.clip(start)
    current = residuals(point[None])[0]
    if not np.isfinite(current).all():
        return Minimum(point, np.inf, False), jacobian
    for _ in range(options.iterations):
        steps_were_guessed = jacobian is None
        steps = choose_steps(point, geometry, jacobian, options.signal)
        with np.errstate(invalid="ignore"):
            slopes = secant_jacobian(rough_residuals, point, steps, geometry.box)
        if not np.isfinite(slopes).all():
            break
        jacobian = slopes
        trials = geometry.box.clip(point + _trial_moves(point, current, jacobian, geometry))
        outcomes = residuals(trials[:1] if options.is_costly else trials)
        if options.is_costly and _falls_short(
            current, current + jacobian @ (trials[0] - point), outcomes[0], options.noise
        ):
            outcomes = np.concatenate([outcomes, residuals(trials[1:])])
        values = np.sum(outcomes**2, axis=1)
        if not np.isfinite(values).any():
            break
        best = np.nanargmin(values)
        gain = current @ current - values[best]
        if gain > 0:
            point, current = trials[best], outcomes[best]
        least_gain = max(options.tolerance, options.noise * np.sqrt(values[best]))
        if gain < least_gain and not steps_were_guessed:
            return Minimum(point, float(current @ current), True), jacobian
    return Minimum(point, float(current @ current), False), jacobian


def steps_with_one_jacobian(
    residuals: Residuals, start: Floats, jacobian: Floats, geometry: Geometry, noise: float
) -> Floats:
    """Take Gauss-Newton steps with one accurate `jacobian`, until it predicts almost no gain.

    So near the minimum, the gain that is predicted is more precise than the one that is observed,
    which has simulation error. A step is therefore halved or given up only if the objective rises
    above its lowest value by more than `noise` in the residuals would explain.
    """
    point, current, fraction = start, residuals(start[None])[0], 1.0
    lowest = current @ current
    for _ in range(_LAST_EVALUATIONS if np.isfinite(lowest) else 0):
        move = fraction * damped_move(point, current, jacobian, geometry, geometry.reach)
        if current @ current - np.sum((current + jacobian @ move) ** 2) < _LAST_GAIN:
            break
        trial = geometry.box.clip(point + move)
        outcome = residuals(trial[None])[0]
        if outcome @ outcome <= lowest + 2 * noise * np.sqrt(lowest):
            point, current, lowest = trial, outcome, min(lowest, outcome @ outcome)
        else:
            fraction /= 2
    return point


def _falls_short(before: Floats, predicted: Floats, after: Floats, noise: float) -> bool:
    """Whether a move gained under half of what was predicted, and by more than noise explains."""
    start = before @ before
    expected = start - predicted @ predicted
    return not start - after @ after >= min(expected / 2, expected - roughness(noise, float(start)))


def damped_move(
    point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry, radius: float
) -> Floats:
    """Return the move d that minimises |r + J d|^2 + damping^2 d' M d within the box.

    r is `residuals`, J is `jacobian` and M is the geometry's metric. The damping is doubled until
    the move's length, sqrt(d' M d), is at most `radius`.
    """
    root = np.linalg.cholesky(geometry.metric).T
    room = Box(geometry.box.lower - point, geometry.box.upper - point)
    target = np.concatenate([-residuals, np.zeros(len(point))])
    damping = 1e-3 / radius
    while True:
        system = np.vstack([jacobian, damping * root])
        move = lsq_linear(system, target, bounds=room, method="bvls").x
        if np.linalg.norm(root @ move) <= radius:
            return move
        damping *= 2


def _trial_moves(point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry) -> Floats:
    """Return the moves to try, of which the first has the largest radius."""
    moves: list[Floats] = []
    for radius in geometry.reach * np.array(_RADII):
        if not moves or moves[-1] @ geometry.metric @ moves[-1] > radius**2:
            moves.append(damped_move(point, residuals, jacobian, geometry, radius))
    return np.array([*moves, *(fraction * moves[0] for fraction in _FRACTIONS)])
