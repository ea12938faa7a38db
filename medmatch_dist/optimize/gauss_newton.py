"""Levenberg-Marquardt for simulated residuals, which are smooth only over wide steps."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.problem import Box, Geometry, Minimum, Residuals
from medmatch_dist.optimize.slopes import (
    Differences,
    Slopes,
    choose_steps,
    fewest_pairs,
    measure_slopes,
    usual_signal,
)

# Each iteration tries a move for each of these trust radii that shortens it, in units of the
# geometry's reach. It also tries these fractions of the move for the largest radius.
_RADII = (4.0, 1.0, 0.25)
_FRACTIONS = (0.5, 0.2)
# Far from the minimum, the steps move the residuals by this share of their own length.
_FAR_SIGNAL = 0.2
_MOST_MISFIT = 8


class GaussNewtonOptions(NamedTuple):
    """The settings of a Gauss-Newton search.

    Attributes:
        iterations: The largest number of iterations.
        tolerance: An iteration has failed if it lowers the objective by less than this.
        noise: The size of the simulation error in the residuals. An iteration has also failed if
            the fall is below noise * sqrt(objective), which that error could explain.
        pairs: The pairs of points behind the first slopes, if that is more than the fewest.
        most_pairs: Noisy slopes may be why an iteration fails, so the next has four times the
            pairs, up to this number. The search has converged when one fails with so many. Large
            residuals magnify the noise, so it is multiplied by their mean square, up to 8.
    """

    iterations: int
    tolerance: float
    noise: float = 0.0
    pairs: int = 0
    most_pairs: int = 0


def roughness(noise: float, objective: float) -> float:
    """The largest change in the objective that simulation error of size `noise` would explain."""
    return float(6 * noise * np.sqrt(objective))


def gauss_newton(
    residuals: Residuals,
    differences: Differences,
    start: Floats,
    geometry: Geometry,
    options: GaussNewtonOptions,
    rng: np.random.Generator,
    slopes: Slopes | None = None,
) -> tuple[Minimum, Slopes | None]:
    """Minimise the sum of squared residuals, and return the minimum and the last slopes.

    An iteration makes two calls: one to `differences` for the slopes, and one to `residuals` for
    several damped moves at once. `slopes` from a nearby point only help to choose the first steps.
    The search ends without converging if the residuals are not finite at the start, in the
    differences, or at every trial.
    """
    point, pairs = geometry.box.clip(start), max(options.pairs, fewest_pairs(len(start)))
    current = residuals(point[None])[0]
    if not np.isfinite(current).all():
        return Minimum(point, np.inf, False), slopes
    for _ in range(options.iterations):
        information = None if slopes is None else slopes.information
        signal = max(usual_signal(len(current)), _FAR_SIGNAL * float(np.linalg.norm(current)))
        steps = choose_steps(geometry, information, signal)
        with np.errstate(invalid="ignore"):
            measured = measure_slopes(differences, point, steps, geometry.box, pairs, rng)
        if not np.isfinite(measured.jacobian).all():
            break
        slopes = measured
        trials = geometry.box.clip(point + _trial_moves(point, current, slopes.jacobian, geometry))
        outcomes = residuals(trials)
        values = np.sum(outcomes**2, axis=1)
        if not np.isfinite(values).any():
            break
        best = np.nanargmin(values)
        gain = current @ current - values[best]
        if gain > 0:
            point, current = trials[best], outcomes[best]
        least_gain = max(options.tolerance, options.noise * np.sqrt(values[best]))
        if gain < least_gain and information is not None:
            misfit = int(np.clip(np.mean(current**2), 1, _MOST_MISFIT))
            most = misfit * max(options.most_pairs, options.pairs, fewest_pairs(len(point)))
            if pairs >= most:
                return Minimum(point, float(current @ current), True), slopes
            pairs = min(4 * pairs, most)
    return Minimum(point, float(current @ current), False), slopes


def damped_move(
    point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry, radius: float
) -> Floats:
    """Return the move d that minimises |r + J d|^2 + damping^2 d' M d within the box.

    r is `residuals`, J is `jacobian` and M is the geometry's metric. The damping is doubled until
    the move's length, sqrt(d' M d), is at most `radius`.
    """
    root = np.linalg.cholesky(geometry.metric).T
    room = Box(geometry.box.lower - point, geometry.box.upper - point)
    # The triangle of a QR factorisation poses the same problem in fewer rows.
    triangle = np.asarray(np.linalg.qr(np.column_stack([jacobian, -residuals]), mode="r"))
    target = np.concatenate([triangle[:, -1], np.zeros(len(point))])
    damping = 1e-3 / radius
    while True:
        system = np.vstack([triangle[:, :-1], damping * root])
        move = lsq_linear(system, target, bounds=room, method="bvls").x
        length = np.linalg.norm(root @ move)
        if length <= radius:
            return move
        # Doubling the damping can shorten a move by a factor of four at most.
        damping *= 2 ** max(1, int(np.log2(length / radius) / 2))


def _trial_moves(point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry) -> Floats:
    """Return the moves to try, of which the first has the largest radius."""
    moves: list[Floats] = []
    for radius in geometry.reach * np.array(_RADII):
        if not moves or moves[-1] @ geometry.metric @ moves[-1] > radius**2:
            moves.append(damped_move(point, residuals, jacobian, geometry, radius))
    return np.array([*moves, *(fraction * moves[0] for fraction in _FRACTIONS)])
