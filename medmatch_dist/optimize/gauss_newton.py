"""Levenberg-Marquardt for residuals that are smooth only when seen from afar."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.differences import Geometry, choose_steps, secant_jacobian
from medmatch_dist.optimize.problem import Box, Minimum, Residuals

_RADII = (4.0, 1.0, 0.25)  # trust radii tried together, in units of the geometry's reach
_FRACTIONS = (0.5, 0.2)  # and parts of the longest of those steps


class Plan(NamedTuple):
    """How hard to try.

    Attributes:
        signal: How far each finite difference should move the residuals.
        tolerance: A smaller fall in the objective ends the search,
        noise: as does one that errors of this size in the residuals could explain.
    """

    iterations: int
    signal: float
    tolerance: float
    noise: float = 0.0


def gauss_newton(
    residuals: Residuals,
    rough_residuals: Residuals,
    start: Floats,
    geometry: Geometry,
    plan: Plan,
    jacobian: Floats | None = None,
) -> tuple[Minimum, Floats | None]:
    """The minimum, and the last Jacobian.

    An iteration is two batches: the differences, which use the cheaper `rough_residuals`, and
    several damped steps at once. A `jacobian` from nearby only helps to choose the first steps.
    The search ends without converging if the residuals are not finite at the start, in the
    differences, or at every trial.
    """
    point = geometry.box.clip(start)
    current = residuals(point[None])[0]
    if not np.isfinite(current).all():
        return Minimum(point, np.inf, False), jacobian
    for _ in range(plan.iterations):
        steps_were_guessed = jacobian is None
        steps = choose_steps(point, geometry, jacobian, plan.signal)
        with np.errstate(invalid="ignore"):
            slopes = secant_jacobian(rough_residuals, point, steps, geometry.box)
        if not np.isfinite(slopes).all():
            break
        jacobian = slopes
        trials = geometry.box.clip(point + _moves(point, current, jacobian, geometry))
        outcomes = residuals(trials)
        values = np.sum(outcomes**2, axis=1)
        if not np.isfinite(values).any():
            break
        best = np.nanargmin(values)
        gain = current @ current - values[best]
        if gain > 0:
            point, current = trials[best], outcomes[best]
        if (
            gain < max(plan.tolerance, plan.noise * np.sqrt(values[best]))
            and not steps_were_guessed
        ):
            return Minimum(point, float(current @ current), True), jacobian
    return Minimum(point, float(current @ current), False), jacobian


def damped_move(
    point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry, radius: float
) -> Floats:
    """The move that best reduces the linearised residuals, within the box and about `radius`."""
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


def _moves(point: Floats, residuals: Floats, jacobian: Floats, geometry: Geometry) -> Floats:
    moves = [damped_move(point, residuals, jacobian, geometry, r * geometry.reach) for r in _RADII]
    moves += [fraction * moves[0] for fraction in _FRACTIONS]
    return np.unique(moves, axis=0)
