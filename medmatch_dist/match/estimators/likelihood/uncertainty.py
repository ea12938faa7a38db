"""The sampling distribution of the estimate, which is taken to be normal in a point's coordinates.

Its covariance is the inverse curvature of the likelihood in the coefficients and the effects'
variance together, so every standard error counts the error in that variance. A first stage adds its
own error by the formula of Murphy and Topel (1985). It is independent of the second stage's, as the
likelihood is conditional on salaries. If programs share their effects, `shared_quality.py` turns
the inverse curvature into a sandwich.

The covariance is kept as a *factor* R, for which it equals R'R.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import brentq

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.estimators.likelihood.likelihood import Evaluation, Likelihood
from medmatch_dist.match.estimators.likelihood.search import Fit, maximize
from medmatch_dist.stats.normal import NORMAL_95, root

_STEP = 1e-4  # of a difference of gradients, in rough standard errors


def covariance_factor(
    likelihood: Likelihood,
    fit: Fit,
    first_stage: FirstStage | None,
    with_sharing: Callable[[Floats], Floats],
) -> Floats | None:
    """Return R, or None if the likelihood does not curve down in every direction.

    If the variance is estimated at zero, the curvature there says little about how large it may
    be. The profile likelihood then gives its upper limit, and the move of the whole estimate to
    that limit counts as 1.96 standard errors.
    """
    at, free = fit.final.at, fit.lower < fit.upper
    is_at_zero = bool(free[-1] and at.point[-1] == 0)
    free[-1] &= not is_at_zero
    try:
        factor = _inverse_curvature_factor(likelihood, at, free, fit.has_effects)
    except np.linalg.LinAlgError:
        return None
    rows = [with_sharing(factor)]
    if first_stage is not None:
        errors = _STEP * root(first_stage.fit.covariance)
        points = np.tile(at.point, (len(errors), 1))
        moved = likelihood.evaluate(
            points, at, has_effects=fit.has_effects, first_stage_errors=errors
        )
        changes = np.array([each.gradient - at.gradient for each in moved]) / _STEP
        rows.append(changes @ factor.T @ factor)
    if is_at_zero:
        rows.append((_at_upper_limit(likelihood, fit) - at.point)[None] / NORMAL_95)
    return np.vstack(rows)


def _inverse_curvature_factor(
    likelihood: Likelihood, at: Evaluation, free: Flags, has_effects: bool
) -> Floats:
    """Difference the exact gradient along directions in which the curvature is about 1.

    Only the last direction moves the variance, and it raises it, so no step goes below zero.
    """
    count = int(free.sum())
    directions = np.zeros((count, len(free)))
    if not count:
        return directions
    rough = cholesky(at.information[np.ix_(free, free)], lower=True)
    directions[:, free] = solve_triangular(rough, np.eye(count), lower=True)
    if not has_effects:
        return directions
    moved = likelihood.evaluate(at.point + _STEP * directions, at)
    curvature = np.array([at.gradient - each.gradient for each in moved]) @ directions.T / _STEP
    exact = cholesky((curvature + curvature.T) / 2, lower=True)
    return solve_triangular(exact, directions, lower=True)


def _at_upper_limit(likelihood: Likelihood, fit: Fit) -> Floats:
    """Return the best point at the largest variance that a likelihood-ratio test accepts."""
    at, found = fit.final.at, {0.0: fit.final.at}

    def best_at(spread: float) -> Evaluation:
        if spread not in found:
            lower, upper = (np.append(end[:-1], spread) for end in (fit.lower, fit.upper))
            found[spread] = maximize(likelihood, at.point, lower, upper, 1e-4).at
        return found[spread]

    def excess(spread: float) -> float:
        return 2 * (at.value - best_at(spread).value) - NORMAL_95**2

    low, high = 0.0, min(0.1, fit.upper[-1])
    while excess(high) < 0:
        if high == fit.upper[-1]:
            return best_at(high).point
        low, high = high, min(4 * high, fit.upper[-1])
    return best_at(brentq(excess, low, high, xtol=1e-5, rtol=0.01)).point
