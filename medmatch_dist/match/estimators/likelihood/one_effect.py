"""The integral over one program's effect, given its exposure. `laplace.py` says what that is.

A program that n residents chose has the factor exp(n xi - mu), where mu = exposure * exp(xi) is the
number that it could expect. The mean of that factor over a normal xi with variance v is F. The
integrand is far from normal when n is small: with n = 0 it is the normal density, cut off where mu
reaches 1. So it is summed on an even grid, which gives about 12 digits.

Every derivative of log F, in the exposure or in v, is a function of the cumulants of mu.
"""

from math import comb

import numpy as np
from scipy.special import wrightomega

from medmatch_dist.arrays import Floats

_LEFT_FALL, _RIGHT_FALL = 32.0, 45.0  # of the log integrand, from its mode to the ends of the grid
_MOST_NODES = 4000  # enough for a standard deviation of 60


class Effects:
    """Each option's integral, and the distribution of xi that its integrand describes.

    Args:
        taken: n for each option.
        exposure: It must be positive.
        first: The options before this one have no effect.

    Attributes:
        log_integral: The sum of log F over the options.
        expected: The mean of mu.
        scatter: The variance of mu.
    """

    def __init__(self, taken: Floats, exposure: Floats, variance: float, first: int) -> None:
        self._taken, self._first = taken, first
        self._varying = first if variance else len(taken)  # where the options with a grid begin
        self.expected, self.scatter = exposure.copy(), np.zeros(len(taken))
        self.log_integral = -float(exposure[: self._varying].sum())
        self._weights = self._deviations = np.zeros((0, 1))
        if variance:
            self._integrate(taken[first:], np.log(exposure[first:]), variance)

    def _integrate(self, n: Floats, log_exposure: Floats, v: float) -> None:
        mode = v * n - wrightomega(np.log(v) + log_exposure + v * n)
        peak = np.exp(log_exposure + mode)  # mu at the mode
        left, right = _LEFT_FALL / peak, _RIGHT_FALL / peak
        left = np.minimum(left + np.sqrt(2 * left), np.sqrt(2 * _LEFT_FALL * v))
        right = np.minimum(
            np.log1p(right + np.sqrt(2 * right)), np.sqrt(2 * _RIGHT_FALL / (peak + 1 / v))
        )
        # The last term keeps the grid fine at the cut-off, however flat the mode is. A large v
        # magnifies the errors of the higher cumulants, so it needs a finer one.
        needed = (left + right) * np.sqrt(1 / v + peak + min(6 + v, 16)) / 0.75
        nodes = min(int(needed.max()) + 2, _MOST_NODES)
        spacing = (left + right) / (nodes - 1)
        steps = np.outer(spacing, np.arange(nodes)) - left[:, None]
        rise = np.expm1(steps) * peak[:, None]
        weights = np.exp(steps * ((n - mode / v)[:, None] - steps / (2 * v)) - rise)
        total = weights.sum(axis=1)
        weights /= total[:, None]
        mean_rise = np.vecdot(weights, rise)
        rise -= mean_rise[:, None]
        self._weights, self._deviations = weights, rise
        self.expected[self._varying :] = peak + mean_rise
        self.scatter[self._varying :] = np.vecdot(weights * rise, rise)
        width = total * spacing / np.sqrt(2 * np.pi * v)
        self.log_integral += float(np.sum(n * mode - peak - mode**2 / (2 * v) + np.log(width)))

    def cumulants(self) -> tuple[Floats, Floats, Floats]:
        """Return k, its derivative in the log exposure, and its derivative in v.

        Row r of k is the r-th cumulant of mu, up to the fourth, and row 0 is log F's place: it is
        zero in k, and holds the derivatives of log F in the other two.
        """
        moments, powers = np.zeros((7, len(self._taken))), self._weights * self._deviations
        for order in range(2, 7):
            moments[order, self._varying :] = np.vecdot(powers, self._deviations)
            powers *= self._deviations
        m2, m3, m4, m5, m6 = moments[2:]
        k = moments.copy()
        k[1], k[4], k[5] = self.expected, m4 - 3 * m2**2, m5 - 10 * m3 * m2
        k[6] = m6 - 15 * m4 * m2 - 10 * m3**2 + 30 * m2**3
        r = np.arange(5)[:, None]
        in_exposure = r * k[:5] - k[1:6]
        # The normal density obeys the heat equation, so the slope of log F in v is half the mean of
        # (n - mu)^2 - mu. The other rows follow from differentiating that in the exposure.
        excess = in_exposure.copy()
        excess[0] += self._taken
        squares = [
            sum(comb(a, b) * excess[b] * excess[a - b] for b in range(a + 1)) for a in range(5)
        ]
        in_variance = (squares + k[2:] - (2 * r + 1) * k[1:6] + r**2 * k[:5]) / 2
        in_variance[:, : self._first] = 0.0
        return k[:5], in_exposure, in_variance
