"""Maximising the likelihood: first the plain logit, and from there the model with program effects.

The plain logit is concave, so Newton's method finds its maximum from any start. If it has none,
because a term separates the choices, the search walks out along that term until the likelihood is
flat. The same term is then unbounded with program effects too, and is held where it stopped.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, qr
from scipy.optimize import lsq_linear

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding, Evaluation, Likelihood
from medmatch_dist.match.inference.separation import Separation

_MOST_STEPS, _REMEMBERED_STEPS = 200, 3
_LOGIT_TOLERANCE, _TOLERANCE = 1e-10, 1e-7  # of the gain that is expected from one more step
_FIRST_REACH = 2.0  # the longest first step in any coordinate
_FLAT = 1e-3  # an information that gives a standard error of 30 standard deviations of a term
_START = 0.7  # the coordinate of the effects' spread, about 0.9 logit units


class Maximum(NamedTuple):
    at: Evaluation
    iterations: int
    converged: bool


class Fit(NamedTuple):
    """Both maxima. They are the same if the effects' spread is fixed at zero.

    Attributes:
        separation: Its directions are in the coordinates of a point, and so are its leads.
        lower: The bounds of the last search, which hold the separated directions still.
    """

    logit: Maximum
    final: Maximum
    separation: Separation
    lower: Floats
    upper: Floats

    @property
    def has_effects(self) -> bool:
        return bool(self.upper[-1] > 0)


def fit(likelihood: Likelihood, tolerance: float = _TOLERANCE) -> Fit:
    encoding = likelihood.encoding
    lower, upper = encoding.bounds
    no_effects = np.append(lower[:-1], 0.0), np.append(upper[:-1], 0.0)
    logit = maximize(likelihood, np.zeros(len(lower)), *no_effects, _LOGIT_TOLERANCE)
    separation = _flat_directions(encoding, logit.at, *no_effects)
    held = list(separation.leads)
    lower[held] = upper[held] = logit.at.point[held]
    if upper[-1] == 0:
        return Fit(logit, logit, separation, lower, upper)
    given = encoding.point(encoding.space.start)
    start = np.where(np.isnan(given), np.append(logit.at.point[:-1], _START), given)
    return Fit(
        logit, maximize(likelihood, start, lower, upper, tolerance), separation, lower, upper
    )


def maximize(
    likelihood: Likelihood,
    start: Floats,
    lower: Floats,
    upper: Floats,
    tolerance: float = _TOLERANCE,
) -> Maximum:
    """Newton's method within bounds.

    With program effects the information is only approximate, so it is corrected by BFGS updates
    from the last few steps. A step that lowers the likelihood is tried again at a shorter reach.
    """
    has_effects = bool(upper[-1] > 0)

    def evaluate(point: Floats, near: Evaluation | None) -> Evaluation:
        return likelihood.evaluate(
            point[None], near, has_effects=has_effects, wants_information=True
        )[0]

    at, reach = evaluate(np.clip(start, lower, upper), None), _FIRST_REACH
    history: list[tuple[Floats, Floats]] = []
    for iteration in range(_MOST_STEPS):
        curvature = _corrected(at.information, history[-_REMEMBERED_STEPS:])
        point, gain = _newton_point(at, curvature, lower, upper, reach)
        length = np.abs(point - at.point).max()
        if gain <= tolerance:
            return Maximum(at, iteration, bool(length < 0.99 * reach or reach >= 0.01))
        trial = evaluate(point, at)
        if has_effects and np.isfinite(trial.gradient).all():
            history.append((point - at.point, at.gradient - trial.gradient))
        if trial.value > at.value - tolerance:
            at, reach = trial, max(reach, 2 * length)
        else:
            reach = length / 4
    return Maximum(at, _MOST_STEPS, False)


def _corrected(information: Floats, history: list[tuple[Floats, Floats]]) -> Floats:
    """Apply a BFGS update for each step and the fall in the gradient over it.

    Powell's damping keeps the matrix positive definite where the likelihood is not concave.
    """
    for step, fall in history:
        expected = information @ step
        predicted, found = step @ expected, step @ fall
        if predicted <= 0:
            continue
        if found < 0.2 * predicted:
            share = 0.8 * predicted / (predicted - found)
            fall = share * fall + (1 - share) * expected
        information = (
            information
            - np.outer(expected, expected) / predicted
            + np.outer(fall, fall) / (step @ fall)
        )
    return information


def _newton_point(
    at: Evaluation, curvature: Floats, lower: Floats, upper: Floats, reach: float
) -> tuple[Floats, float]:
    """Return the maximum of the quadratic approximation within bounds and reach, and its gain."""
    free = lower < upper
    if not free.any():
        return at.point, 0.0
    values, axes = np.linalg.eigh(curvature[np.ix_(free, free)])
    roots, slope = np.sqrt(np.maximum(values, 1e-10)), axes.T @ at.gradient[free]
    here = at.point[free]
    low, high = np.maximum(lower[free], here - reach), np.minimum(upper[free], here + reach)
    solved = lsq_linear(
        roots[:, None] * axes.T, slope / roots, (low - here, high - here), "bvls", tol=1e-14
    )
    point = at.point.copy()
    point[free] = np.select([solved.active_mask < 0, solved.active_mask > 0], [low, high], here)
    point[free] += np.where(solved.active_mask == 0, solved.x, 0.0)
    step = axes.T @ solved.x
    return np.clip(point, lower, upper), float(slope @ step - np.sum((roots * step) ** 2) / 2)


def _flat_directions(
    encoding: Encoding, at: Evaluation, lower: Floats, upper: Floats
) -> Separation:
    """Find the directions in which the plain logit has no curvature left at its maximum."""
    inside = np.flatnonzero((lower < at.point) & (at.point < upper))
    if not len(inside):
        return Separation.none(len(lower))
    values, axes = eigh(*(m[np.ix_(inside, inside)] for m in (at.information, encoding.metric)))
    flat = axes[:, values < _FLAT].T
    if not len(flat):
        return Separation.none(len(lower))
    # The same directions, combined so that each moves one lead by 1 and the other leads not at all.
    leads = np.sort(qr(flat, mode="r", pivoting=True)[1][: len(flat)])
    directions = np.zeros((len(flat), len(lower)))
    directions[:, inside] = np.linalg.solve(flat[:, leads], flat)
    directions[np.abs(directions) < 1e-5] = 0.0
    return Separation(directions, tuple(inside[leads].tolist()))
