"""Jacobians of step functions, from wide finite differences along well-chosen directions.

With equal steps along the axes, a direction that the data pin down weakly is the small difference
of large, noisy columns. Stepping along the eigenvectors of J'J, each until the residuals have moved
by the same amount, gives every direction the same ratio of signal to noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.optimize.problem import Box, Residuals

_TOLERATED_BEND = 0.005  # the squared change in a slope, as a share of the squared slope
_TOLERATED_STRETCH = 0.03  # the change in a slope's own length, as a share of that length


class Geometry(NamedTuple):
    """The bounds of a search, and the way in which it measures the length of a step.

    Attributes:
        metric: A positive definite matrix M. A move d has length sqrt(d' M d).
        reach: The length of the longest step over which the residuals are still roughly linear.
    """

    box: Box
    metric: Floats
    reach: float


def choose_steps(
    point: Floats, geometry: Geometry, jacobian: Floats | None, signal: float
) -> Floats:
    """Return the steps for finite differences, one in each row.

    Each step d satisfies d' (M / reach^2 + J'J / signal^2) d = 1, for the metric M and the
    `jacobian` J, if there is one. So it is expected to move the residuals by a length of about
    `signal`, but is never longer than the geometry's reach.

    A coordinate close to a bound is moved by one step alone, so that there is always room on one
    side.
    """
    curvature = geometry.metric / geometry.reach**2
    if jacobian is not None:
        curvature = curvature + jacobian.T @ jacobian / signal**2
    room = np.minimum(point - geometry.box.lower, geometry.box.upper - point)
    near_bound = np.zeros(len(point), dtype=bool)
    while True:
        steps = _conjugate_steps(curvature, geometry.metric, near_bound)
        crossing = (np.abs(steps).max(axis=0) > room) & ~near_bound
        if not crossing.any():
            return steps
        near_bound |= crossing


def _conjugate_steps(curvature: Floats, metric: Floats, near_bound: Flags) -> Floats:
    """Return steps d with d' curvature d = 1, of which only one moves each `near_bound` axis."""
    steps = np.eye(len(near_bound))
    if not near_bound.all():
        free = np.ix_(~near_bound, ~near_bound)
        steps[free] = _principal_directions(curvature[free], metric[free])
        # In the step for a coordinate near a bound, the free coordinates move too, by the amounts
        # that keep the change in the residuals smallest.
        across = curvature[np.ix_(~near_bound, near_bound)]
        steps[np.ix_(near_bound, ~near_bound)] = -np.linalg.solve(curvature[free], across).T
    return steps / np.sqrt(np.sum(steps @ curvature * steps, axis=1))[:, None]


def _principal_directions(curvature: Floats, metric: Floats) -> Floats:
    """Return, as rows, the eigenvectors v that solve curvature v = lambda metric v.

    Before there is a Jacobian all eigenvalues are equal, and any set of conjugate directions will
    do. Rounding error would then pick the set, and with it the whole path of a search. So that case
    gets a fixed set, and otherwise each vector's largest element is made positive.
    """
    values, vectors = eigh(curvature, metric)
    if np.ptp(values) < 1e-9 * values.max():
        return np.linalg.inv(np.linalg.cholesky(metric))
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return (vectors * np.sign(largest)).T


def secant_jacobian(residuals: Residuals, point: Floats, steps: Floats, box: Box) -> Floats:
    """Estimate the Jacobian J, of shape (residuals, dimensions), by central differences.

    J solves J (a - b) = r(a) - r(b) for every step d, where a and b are point + d and point - d,
    each cut short at the bounds. All the points are evaluated in one call.
    """
    return np.linalg.solve(*secants(residuals, point, steps, box)).T


def secants(residuals: Residuals, point: Floats, steps: Floats, box: Box) -> tuple[Floats, Floats]:
    """Return a - b and r(a) - r(b), as `secant_jacobian` defines them, with a row for each step."""
    ahead, behind = _step_within_box(point, steps, box), _step_within_box(point, -steps, box)
    forward, backward = np.split(residuals(np.concatenate([ahead, behind])), 2)
    return ahead - behind, forward - backward


def _step_within_box(point: Floats, steps: Floats, box: Box) -> Floats:
    """Return point + step for each row of `steps`, shortened where it would leave the box."""
    room = np.where(steps > 0, box.upper - point, box.lower - point)
    shares = np.divide(room, steps, out=np.ones_like(steps), where=np.abs(steps) > np.abs(room))
    return box.clip(point + shares.min(axis=1, keepdims=True) * steps)


def too_long(wide: Floats, narrow: Floats) -> Flags:
    """Flag the steps over which the residuals bend enough to bias a central difference.

    Halving a step changes the slope along it, through both curvature and noise. The change is
    measured twice, with independent noise. The mean of the two shows the curvature, and half their
    difference shows the noise. A change in the slope's own length matters most, as it changes a
    standard error by as much. It is also the easiest to see, so it is tested apart.

    Args:
        wide: (2, steps, residuals): two measurements of the slope along each step.
        narrow: The same from steps half as long.
    """
    first, second = wide - narrow
    slope, change, residuals = wide.mean(axis=0), (first + second) / 2, wide.shape[2]
    noise = np.sum((first - second) ** 2, axis=1) / 4
    size = np.sum(slope**2, axis=1)
    # Each allowance is three standard deviations of what noise alone would give.
    allowance = (1 + 6 / np.sqrt(residuals)) * noise
    turns = np.sum(change**2, axis=1) > allowance + _TOLERATED_BEND * size
    # Each change is projected on the other measurement, whose noise is independent of its own.
    stretch = np.abs(np.sum(first * wide[1] + second * wide[0], axis=1)) / 2
    stretches = stretch > np.maximum(
        3 * np.sqrt(noise * size / residuals), _TOLERATED_STRETCH * size
    )
    return turns | stretches
