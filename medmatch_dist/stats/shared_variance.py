"""How much of an unobservable's variance is shared within groups, by simulated moments.

Each row has an unobservable of variance 1. For each *grouping* of the rows, a *share* of that
variance is an effect that is common to a group, and the rest is the row's own. The unobservable is
not seen, but a noisy *signal* of it is. The shares are those at which simulated signals are as
correlated within groups as the observed one, once some regressors are removed from both.

The correlations are nearly linear in the shares. So their slopes are simulated once, and the
solution of the linear equations is corrected by simulating there.

The unobservable's own size is usually an estimate too. If that is too low, the groups' effects need
more than all of its variance. They are then given what they need, since it is their size that
decides how dependent the rows are.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import nnls
from scipy.special import stdtrit

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.stats.normal import NORMAL_95, root

LEVEL = 0.05  # a tested grouping is included if its p-value is at most this
_GRID = np.linspace(0.0, 1.0, 1001)
_SIZES = 0.6, 2.4, 9.6  # the variances at which the slopes may be simulated
_FURTHEST = 10.0  # times that size, as far as the slopes are followed
_PLAIN_CORRELATION, _CLEAR = 0.03, 3.0  # the second is in standard deviations
_MOST_CORRECTIONS = 4
_CLOSE = 1.5  # a gap in standard deviations, which one more linear step closes well enough

Simulate = Callable[[Floats], Floats]
"""Takes each grouping's variance, and gives (data sets, rows) of signals, from the same draws."""


def indicators(codes: Ints) -> sparse.csr_array:
    """Return (rows, groups), with a 1 at each row's group. The codes may be any whole numbers."""
    groups = np.unique(codes, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), groups)))


class Residuals:
    """Removes from signals their mean in each block of rows, and what the regressors explain."""

    def __init__(self, blocks: Ints, regressors: Floats) -> None:
        self._blocks = indicators(blocks)
        within = self._demeaned(regressors.T)
        sizes = np.linalg.norm(within, axis=1)
        varies = sizes > 1e-11 * np.linalg.norm(regressors, axis=0)
        scaled = (within[varies] / sizes[varies, None]).T
        # With thousands of regressors, this is many times as fast as factoring them directly.
        values, axes = np.linalg.eigh(scaled.T @ scaled)
        self._basis = scaled @ (axes[:, values > 1e-9] / np.sqrt(values[values > 1e-9]))

    def __call__(self, signals: Floats) -> Floats:
        within = self._demeaned(signals)
        return within - within @ self._basis @ self._basis.T

    def _demeaned(self, signals: Floats) -> Floats:
        return signals - (signals @ self._blocks / self._blocks.sum(axis=0)) @ self._blocks.T


class Interval(NamedTuple):
    """A share's standard error and its 95% limits."""

    std_error: float
    lower: float
    upper: float


class SharedVariance:
    """An estimate of the shares.

    Args:
        groupings: (groupings, rows), each row's group. Each must put some two rows together.
        is_tested: The groupings that are left out unless the signal shows sharing within them.

    Attributes:
        variances: Of each grouping's effects. They are zero for one that is left out.
        is_included: Whether each grouping's variance was estimated.
        p_values: For a tested grouping, how often a data set without its effects shows as much
            sharing as the observed one. It is NaN for the others.
    """

    def __init__(
        self,
        groupings: Ints,
        is_tested: Flags,
        residuals: Residuals,
        observed: Floats,
        simulate: Simulate,
    ) -> None:
        self._groups, self._residuals = [indicators(codes) for codes in groupings], residuals
        self._observed, self._simulate = self._correlations(observed[None])[0], simulate
        self._simulated: dict[bytes, Floats] = {}
        count = len(groupings)
        self.variances, self.is_included = np.zeros(count), ~is_tested
        self._slopes, self._most = self._simulated_slopes()
        self._step()
        self.p_values = np.full(count, np.nan)
        for tested in np.flatnonzero(is_tested):
            used = self.is_included | (np.arange(count) == tested)
            weights = np.linalg.pinv(self._slopes * np.outer(used, used))[tested]
            beyond = self._at(self.variances) @ weights >= self._observed @ weights
            self.p_values[tested] = (1 + beyond.sum()) / (1 + len(beyond))
        self.is_included |= self.p_values <= LEVEL
        for _ in range(_MOST_CORRECTIONS):
            if self._step() < _CLOSE:
                break

    @property
    def shares(self) -> Floats:
        """The `variances`, scaled down if they add up to more than 1."""
        return self.variances / max(self.variances.sum(), 1.0)

    def excess(self, simulate: Simulate | None = None) -> float:
        """Return how far the observed correlations lie above all that shares can give.

        It is in standard deviations. Another way to `simulate` can add the error in whatever else
        was estimated.
        """
        if self.variances.sum() <= 1 + 1e-9:
            return 0.0
        simulated = self._at(self.shares, simulate)[:, self.is_included]
        gaps = self._observed[self.is_included] - simulated.mean(axis=0)
        return float(np.max(gaps / np.maximum(simulated.std(axis=0), 1e-9)))

    def interval(self, grouping: int, simulate: Simulate | None = None) -> Interval:
        """Return the values of one share that a test at 5% would not reject.

        The statistic's mean and spread are simulated at the estimate and near each limit, and
        interpolated. The other shares are all taken as unknown, even any that a test left out. They
        move with this one as their errors do, since a sum of shares is often better known than its
        parts. `simulate` is as for `excess`.
        """
        own, each = self.shares[grouping], np.linalg.pinv(self._slopes)
        weights, is_other = each[grouping], np.arange(len(each)) != grouping
        if not np.isclose(weights @ self._slopes[:, grouping], 1.0):  # nothing tells it apart
            return Interval(0.5, 0.0, 1.0)
        covariance = np.atleast_2d(np.cov(each @ self._at(self.shares, simulate).T))[grouping]
        along, error = covariance / max(covariance[grouping], 1e-300), covariance[grouping] ** 0.5
        # A spread grows with its share, most of all from zero, so the upper limit lies further out.
        values = np.unique(np.clip([own - 3 * error, own, max(own + 3 * error, 0.3)], 0.0, 1.0))
        statistics = []
        for value in values:
            shares = is_other * np.maximum(self.shares + (value - own) * along, 0.0)
            if shares.sum() > 1 - value + 1e-9:
                shares *= (1 - value) / shares.sum()
            shares[grouping] = value
            statistics.append(self._at(self.shares if value == own else shares, simulate) @ weights)
        draws = len(statistics[0])
        # The slope is about 1 by the choice of the weights, which carries the mean past the ends.
        means = _GRID + np.interp(_GRID, values, np.mean(statistics, axis=1) - values)
        spreads = np.interp(_GRID, values, np.std(statistics, axis=1, ddof=1))
        reach = stdtrit(draws - 1, 0.975) * np.sqrt(1 + 1 / draws) * spreads
        accepted = np.append(_GRID[np.abs(self._observed @ weights - means) <= reach], own)
        # No share can spread by more than a half, however little the signal shows.
        return Interval(min(float(error), 0.5), accepted.min(), accepted.max())

    def _correlations(self, signals: Floats) -> Floats:
        """Return (data sets, groupings): the mean correlation of two rows of one group."""
        residuals = self._residuals(signals)
        squares = np.sum(residuals**2, axis=1)
        products = [
            (np.sum((residuals @ groups) ** 2, axis=1) - squares)
            / (np.sum(groups.sum(axis=0) ** 2) - groups.shape[0])
            for groups in self._groups
        ]
        return np.transpose(products) * signals.shape[1] / np.maximum(squares, 1e-300)[:, None]

    def _at(self, shares: Floats, simulate: Simulate | None = None) -> Floats:
        key = shares.tobytes() + bytes(simulate is not None)
        if key not in self._simulated:
            self._simulated[key] = self._correlations((simulate or self._simulate)(shares))
        return self._simulated[key]

    def _simulated_slopes(self) -> tuple[Floats, float]:
        """Return (correlations, groupings) of slopes, and the largest sum of the variances.

        Effects that hardly show are tried at a larger size. The sum may exceed 1 only if they do
        show, and the observed correlations are clear. Otherwise mere noise could make it huge.
        """
        units = np.eye(len(self._groups))
        without = self._at(0 * units[0])
        spread = without.std(axis=0)
        is_clear = np.any(self._observed - without.mean(axis=0) > _CLEAR * spread)
        for size in _SIZES:
            moves = np.mean([self._at(size * unit) - without for unit in units], axis=1).T
            if np.any(np.diag(moves) > np.minimum(2 * spread, _PLAIN_CORRELATION)):
                return moves / size, _FURTHEST * size if is_clear else 1.0
        return moves / size, 1.0

    def _step(self) -> float:
        """Solve the equations as if linear round the variances so far. None may be negative.

        Returns the largest change that this predicts in a correlation, in standard deviations.
        """
        used, before = self.is_included, self.variances
        if not used.any():
            return 0.0
        simulated = self._at(before)[:, used]
        spread = np.maximum(simulated.std(axis=0), 1e-9)
        slopes = self._slopes[np.ix_(used, used)] / spread[:, None]
        gaps = (self._observed[used] - simulated.mean(axis=0)) / spread
        self.variances = np.zeros(len(used))
        self.variances[used] = nnls(slopes, gaps + slopes @ before[used])[0]
        self.variances /= max(self.variances.sum() / self._most, 1.0)
        return float(np.abs(slopes @ (self.variances - before)[used]).max())


def mixed(shares: Floats, effects: Iterable[Floats], own: Floats) -> Floats:
    """Return the unobservable, from standard normal `effects`, one for each grouping, and `own`.

    Those are (data sets, rows). The `shares` may have a row for each data set. If they add up to
    more than 1, so does the variance.
    """
    shares = np.atleast_2d(shares)
    total = np.sqrt(np.maximum(1 - shares.sum(axis=1, keepdims=True), 0.0)) * own
    for share, effect in zip(shares.T, effects, strict=True):
        total += np.sqrt(share)[:, None] * effect
    return total


def allowing_for_few_groups(total: Floats, part: Floats, sizes: Floats) -> Floats:
    """Return the covariance with which normal intervals are as wide as Student's.

    A `part` of the `total` is estimated from groups of these `sizes`. In each direction, the
    degrees of freedom follow from that part's share of the variance, by Satterthwaite's rule.
    """
    spreads = np.sqrt(np.abs(np.diag(total))) + (np.diag(total) == 0)
    scale = np.outer(spreads, spreads)
    factor = root(total / scale)
    inverse = np.linalg.pinv(factor, rtol=1e-7)
    shares, directions = np.linalg.eigh(inverse.T @ (part / scale) @ inverse)
    degrees = max(sizes.sum() ** 2 / np.sum(sizes**2) - 1, 1.0) / np.clip(shares, 1e-6, 1.0) ** 2
    wider = (stdtrit(degrees, 0.975) / NORMAL_95)[:, None] * (directions.T @ factor)
    return scale * (wider.T @ wider)
