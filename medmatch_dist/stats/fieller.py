"""Confidence intervals for a ratio whose denominator may be close to zero."""

from collections.abc import Callable

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.normal import NORMAL_95, root

_ANGLES = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def ratio_interval(
    estimate: Floats,
    covariance: Floats,
    *,
    known_sign: bool,
    numerator: Callable[[Floats], Floats] = np.positive,
) -> tuple[float, float]:
    """Return Fieller's 95% interval for ``numerator(a) / b``, where (a, b) is jointly normal.

    It is the range of the ratio over the ellipse (x - estimate)' covariance^-1 (x - estimate) <=
    1.96^2, for x = (a, b). That also holds for any increasing function `numerator`. If the ellipse
    reaches b = 0 the interval is the whole line or, if b is known to have the sign of its estimate,
    may be a half-line.
    """
    if np.isnan(covariance).any():
        return np.nan, np.nan
    a, b = (estimate + NORMAL_95 * _CIRCLE @ root(covariance)).T
    same_sign = b * estimate[1] > 0
    if not (same_sign.all() or known_sign):
        return -np.inf, np.inf
    ratios = numerator(a[same_sign]) / b[same_sign]
    # Next to the points where the ellipse crosses b = 0, the ratio is unbounded.
    next_to_zero = ~(np.roll(same_sign, 1) & np.roll(same_sign, -1))[same_sign] & (ratios != 0)
    ratios[next_to_zero] *= np.inf
    return float(ratios.min()), float(ratios.max())


def ratio_limits(
    above: Floats, below: float, above_variance: Floats, covariance: Floats, below_variance: float
) -> tuple[Floats, Floats]:
    """Fieller's 95% limits for many numerators over one denominator, which is known to be positive.

    They are those of `ratio_interval`, found as the roots of a r^2 - 2 b r + c.
    """
    a = below**2 - NORMAL_95**2 * below_variance
    b = above * below - NORMAL_95**2 * covariance
    c = above**2 - NORMAL_95**2 * above_variance
    discriminant = b**2 - a * c
    with np.errstate(divide="ignore", invalid="ignore"):
        lower, upper = ((b + sign * np.sqrt(np.maximum(discriminant, 0))) / a for sign in (-1, 1))
    if a > 0:
        return lower, upper
    # The denominator could be zero, so at most one limit is finite.
    ratio, has_roots = above / below, discriminant > 0
    return (
        np.where(has_roots & (lower <= ratio), lower, -np.inf),
        np.where(has_roots & (upper >= ratio), upper, np.inf),
    )
