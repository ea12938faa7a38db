"""Jacobians of step functions, from wide differences along well-chosen directions.

With equal steps along the axes, a direction that the data pin down weakly is the small difference
of large, noisy columns. Stepping along the eigenvectors of J'J, each until the residuals have moved
by the same amount, gives every direction the same ratio of signal to noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.optimize.problem import Box, Residuals

_TOLERATED_BEND = 0.005  # the squared change in a slope, relative to the squared slope


class Geometry(NamedTuple):
    """Where a search may go, and what counts as far.

    Attributes:
        metric: Positive definite. A move d has length sqrt(d' metric d).
        reach: The longest step over which the residuals are still roughly linear.
    """

    box: Box
    metric: Floats
    reach: float


def choose_steps(
    point: Floats, geometry: Geometry, jacobian: Floats | None, signal: float
) -> Floats:
    """One step in each row, each expected to move the residuals by a length of `signal`.

    No step is longer than the geometry's reach. A coordinate close to a bound is moved by one
    step alone, so that there is always room on one side.
    """
    curvature = geometry.metric / geometry.reach**2
    if jacobian is not None:
        curvature = curvature + jacobian.T @ jacobian / signal**2
    room = np.minimum(point - geometry.box.lower, geometry.box.upper - point)
    cramped = np.zeros(len(point), dtype=bool)
    while True:
        steps = _conjugate_steps(curvature, geometry.metric, cramped)
        crossing = (np.abs(steps).max(axis=0) > room) & ~cramped
        if not crossing.any():
            return steps
        cramped |= crossing


def _conjugate_steps(curvature: Floats, metric: Floats, cramped: Flags) -> Floats:
    steps = np.eye(len(cramped))
    if not cramped.all():
        free = np.ix_(~cramped, ~cramped)
        steps[free] = _axes(curvature[free], metric[free])
        # The free coordinates follow a cramped one along the floor of the valley.
        across = curvature[np.ix_(~cramped, cramped)]
        steps[np.ix_(cramped, ~cramped)] = -np.linalg.solve(curvature[free], across).T
    return steps / np.sqrt(np.sum(steps @ curvature * steps, axis=1))[:, None]


def _axes(curvature: Floats, metric: Floats) -> Floats:
    """The eigenvectors of the curvature in the metric, as rows, free of any choice by rounding.

    Before there is a Jacobian all eigenvalues are equal, and any set of conjugate directions will
    do. Rounding error would then pick the set, and with it the whole path of a search.
    """
    values, vectors = eigh(curvature, metric)
    if np.ptp(values) < 1e-9 * values.max():
        return np.linalg.inv(np.linalg.cholesky(metric))
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(values))]
    return (vectors * np.sign(largest)).T


def secant_jacobian(residuals: Residuals, point: Floats, steps: Floats, box: Box) -> Floats:
    """(residuals, dimensions), from one batch of central differences cut short at the bounds."""
    ahead, behind = _within(point, steps, box), _within(point, -steps, box)
    forward, backward = np.split(residuals(np.concatenate([ahead, behind])), 2)
    return np.linalg.solve(ahead - behind, forward - backward).T


def _within(point: Floats, steps: Floats, box: Box) -> Floats:
    room = np.where(steps > 0, box.upper - point, box.lower - point)
    shares = np.divide(room, steps, out=np.ones_like(steps), where=np.abs(steps) > np.abs(room))
    return box.clip(point + shares.min(axis=1, keepdims=True) * steps)


def too_long(steps: Floats, wide: Floats, narrow: Floats) -> Flags:
    """The steps over which the residuals bend enough to bias a central difference.

    Args:
        wide: (2, residuals, dimensions): two Jacobians from `steps`, with independent noise.
        narrow: The same from steps half as long. What the two pairs agree on is not noise.
    """
    first, second = (wide - narrow) @ steps.T
    bend, noise = (np.sum((first + sign * second) ** 2, axis=0) / 4 for sign in (1, -1))
    size = np.sum((wide.mean(axis=0) @ steps.T) ** 2, axis=0)
    chance = 1 + 6 / np.sqrt(len(first))  # three standard deviations of the ratio of two noises
    return bend > chance * noise + _TOLERATED_BEND * size
