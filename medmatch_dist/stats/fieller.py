"""Confidence intervals for a ratio whose denominator may be close to zero."""

from collections.abc import Callable

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.stats.dependence import root

CRITICAL = 1.959963984540054  # the normal's, for 95%
_ANGLES = np.linspace(0, 2 * np.pi, 4000, endpoint=False)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def ratio_interval(
    estimate: Floats,
    covariance: Floats,
    *,
    known_sign: bool,
    numerator: Callable[[Floats], Floats] = np.positive,
) -> tuple[float, float]:
    """Fieller's 95% interval for ``numerator(a) / b``, where (a, b) is jointly normal.

    It is the range of the ratio over the ellipse of radius 1.96, which also serves for any rising
    `numerator`. If the ellipse reaches b = 0 the interval is the whole line or, if b is known to
    have the sign of its estimate, may be a half-line.
    """
    if np.isnan(covariance).any():
        return np.nan, np.nan
    a, b = (estimate + CRITICAL * _CIRCLE @ root(covariance)).T
    inside = b * estimate[1] > 0
    if not (inside.all() or known_sign):
        return -np.inf, np.inf
    ratios = numerator(a[inside]) / b[inside]
    at_edge = ~(np.roll(inside, 1) & np.roll(inside, -1))[inside] & (ratios != 0)
    ratios[at_edge] *= np.inf
    return float(ratios.min()), float(ratios.max())
