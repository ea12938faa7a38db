"""Judging whether an order of choice and the listed seats could have produced the match.

The method is in docs/methods/priority.md. ``python -m benchmarks.checks.order`` gives error rates.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.match.estimators.likelihood.checks.drift import Drift, drift
from medmatch_dist.match.estimators.likelihood.checks.seats import EmptySeats
from medmatch_dist.match.estimators.likelihood.checks.waits import Waits
from medmatch_dist.match.estimators.likelihood.likelihood import Encoding, Evaluation, Likelihood
from medmatch_dist.match.estimators.likelihood.search import Fit, maximize
from medmatch_dist.match.model.market import Market
from medmatch_dist.runtime.pool import SerialPool

_CLEAR_GAIN = 7.0  # in log likelihood, which is a likelihood ratio of over 1,000
ROUGH_TOLERANCE = 0.01  # of a log likelihood that is only compared with another
_HINT = 1.5  # the gain from which it is worth estimating again without some seats
_MOST_ESTIMATES = 6
_LEAST_VARIANCE = 0.25  # of the effects, whose estimate may be zero by chance
_CHI_SQUARED, _NORMAL = 18.4, 3.72  # each is exceeded once in 10,000 times
_LARGE_DRIFT, _DOUBTFUL_DRIFT, _LARGE_UNEVENNESS = 0.3, 0.25, 0.15


class Verdict(NamedTuple):
    """How well one order fits, once any seats that were clearly never open are taken away.

    Attributes:
        value: The log likelihood, which allows for the search among the programs.
        closed: For each market, the indices of the programs whose empty seats were taken away.
        unevenness: `Waits.unevenness`, with its standard error.
    """

    value: float
    closed: Sequence[Ints]
    drift: Drift
    unevenness: tuple[float, float]

    @property
    def has_closed_seats(self) -> bool:
        return any(map(len, self.closed))

    @property
    def fails(self) -> bool:
        """Whether a test finds a misfit that is both clear and large."""
        return self._is_rejected(_LARGE_DRIFT)

    @property
    def is_doubtful(self) -> bool:
        """Whether it fits too poorly to be recommended."""
        return self._is_rejected(_DOUBTFUL_DRIFT)

    def _is_rejected(self, size: float) -> bool:
        excess, error = self.unevenness
        is_drifting = self.drift.statistic > _CHI_SQUARED and self.drift.size > size
        return is_drifting or excess > max(_NORMAL * error, _LARGE_UNEVENNESS)


class Verdicts(NamedTuple):
    """Both orders' verdicts. The opposite has none if it is impossible, or is no rival."""

    given: Verdict
    opposite: Verdict | None

    @property
    def gain(self) -> float:
        """The rise in the log likelihood on reversing the order."""
        return -np.inf if self.opposite is None else self.opposite.value - self.given.value

    @property
    def fault(self) -> Literal["reversed", "misfit", "seats"] | None:
        """What is wrong, if anything. The seats can be judged only in an order that fits."""
        # A quota makes late residents seem to care less, and favours the opposite order by up to
        # about the statistic of that drift.
        is_like_quota = self.given.fails and self.given.drift.falls
        needed = _CLEAR_GAIN + is_like_quota * self.given.drift.statistic
        if self.opposite is not None and self.gain > needed:
            return "misfit" if self.opposite.is_doubtful else "reversed"
        if self.given.fails:
            return "misfit"
        return "seats" if self.given.has_closed_seats else None


def judge(
    markets: Sequence[Market], encoding: Encoding, found: Fit, on_work: Callable[[int], None]
) -> Verdict:
    """Judge the order that these markets have, in which `found` is the estimate.

    An estimate absorbs seats that were never open, and so hides some of them. The likeliest are
    therefore taken away and the model is estimated again, until no more come to light.
    """
    starts = np.cumsum([market.programs for market in markets])[:-1]

    def measured(some: Sequence[Market], at: Evaluation) -> tuple[Waits, float]:
        coefficients, variance = encoding.natural(at.point)
        return Waits.of(some, coefficients, at.effects), max(variance, _LEAST_VARIANCE)

    def verdict(
        value: float, closed: Flags, some: Sequence[Market], at: Evaluation, waits: Waits
    ) -> Verdict:
        by_market = [np.flatnonzero(flags) for flags in np.split(closed, starts)]
        drifted = drift(some, *encoding.natural(at.point), at.effects)
        return Verdict(value, by_market, drifted, waits.unevenness())

    at = found.final.at
    waits, variance = measured(markets, at)
    capacity, taken = np.concatenate([market.capacity for market in markets]), waits.taken
    seats, closed = EmptySeats(capacity, taken), np.zeros(len(taken), dtype=bool)
    as_listed = verdict(at.value, closed, markets, at, waits)
    gain, odds = seats.weigh(waits, variance, closed)
    if not gain > _HINT:
        return as_listed
    value, likely = at.value + gain, odds >= min(odds.max(), 0)
    for _ in range(_MOST_ESTIMATES):
        closed, left = likely, np.split(np.where(likely, taken, capacity), starts)
        fewer = [replace(m, capacity=own) for m, own in zip(markets, left, strict=True)]
        pool = SerialPool({market.name: market for market in fewer}, 0)
        likelihood = Likelihood(fewer, encoding, pool, on_work)
        at = maximize(likelihood, at.point, found.lower, found.upper, ROUGH_TOLERANCE).at
        waits, variance = measured(fewer, at)
        gain, odds = seats.weigh(waits, variance, closed)
        value, likely = max(value, at.value + gain), odds > 0
        if np.array_equal(likely, closed):
            break
    is_clear = value > as_listed.value + _CLEAR_GAIN
    return verdict(value, closed, fewer, at, waits) if is_clear else as_listed
