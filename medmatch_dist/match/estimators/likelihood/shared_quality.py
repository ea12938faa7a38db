"""Program effects that are shared between markets, or between the programs of one market.

The estimate maximises the sum of the markets' log likelihoods, in which all effects are taken as
independent. Sharing makes the terms of that sum correlated, so the covariance is a sandwich.

Everything follows from each program's *score* g, the slope of its market's log likelihood in a
utility that everyone gets from that program. Let H be minus the derivative of g in those utilities,
and v the effects' variance. Then g is close to H xi plus a noise with the covariance H - v H H,
and so data sets can be simulated without matching anyone or evaluating another likelihood.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.inference.shared_quality import (
    SeatedPrograms,
    estimate_shares,
    traits,
)
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.sharing import group_effects
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.normal import root
from medmatch_dist.stats.shared_variance import (
    SharedVariance,
    allowing_for_few_groups,
    indicators,
    mixed,
)

_FEWEST_DATA_SETS, _MOST_DATA_SETS, _SCORES = 60, 200, 10**6
_PURPOSE = "scores"


class Scores:
    """The scores of the programs that have seats, in all markets, at one point.

    Args:
        starts: Each market's `Laplace.effects` at that point or a nearby one.

    Attributes:
        variance: v.
        observed: (programs,).
        curvature: (programs,), the diagonal of H.
        slopes: (coefficients + 1, programs), their derivatives in the coefficients and in v.
    """

    def __init__(
        self,
        design: Design,
        pool: Pool,
        seed: int,
        starts: Sequence[Floats],
        coefficients: Floats,
        variance: float,
    ) -> None:
        self._design, self._seed, self.variance = design, seed, variance
        self._seated = SeatedPrograms.of(design.markets)
        count = int(np.clip(_SCORES / len(self._seated.market), _FEWEST_DATA_SETS, _MOST_DATA_SETS))
        arguments = coefficients, variance, seed, count
        tasks = [
            Task(_scores, market.name, slot, (start, *arguments))
            for slot, (market, start) in enumerate(zip(design.markets, starts, strict=True))
        ]
        rows = np.hstack(pool.collect((_PURPOSE, *arguments, *starts), tasks, lambda _: None))
        self.observed, self.curvature = rows[:2]
        self.slopes, rest = np.split(rows[2:], [len(coefficients) + 1])
        self._noise, *responses = rest.reshape(-1, count, rows.shape[1])
        self._responses = np.array(responses)

    def estimate(self) -> SharedVariance:
        """The regressors must not be the `slopes`, which depend on the effects themselves."""
        regressors = traits(self._design.markets).T
        return estimate_shares(self._design, regressors, self.observed, self.simulated)

    def __len__(self) -> int:
        """The number of simulated data sets."""
        return len(self._noise)

    def simulated(self, shares: Floats) -> Floats:
        """Return (data sets, programs) of scores. `shares` may have a row for each data set."""
        own, *groups = self._responses
        return np.sqrt(self.variance) * mixed(shares, groups, own) + self._noise

    def effects(self, shares: Floats) -> Floats:
        """Return the effects behind the `simulated` scores, in their standard deviations."""
        own, *groups = self._draws
        return mixed(shares, groups, own)

    @cached_property
    def _draws(self) -> Floats:
        return np.dstack([_draws(m, self._seed, len(self)) for m in self._design.markets])

    def sandwich(self, factor: Floats, units: Floats, shares: Floats) -> Floats:
        """Return the factor of the estimate's covariance, from that of the inverse curvature.

        A change d in the effects moves the likelihood's gradient by the `slopes` times d. Effects
        that are correlated therefore add to its variance. The slope in v is itself linear in the
        effects, which would count each pair of programs twice. `units` are `Encoding.slopes`.
        """
        slopes = units[:, None] * self.slopes
        slopes[-1] /= np.sqrt(2)
        moves = np.sqrt(self.variance) * factor @ slopes
        members = [indicators(groups) for groups in self._seated.groups]
        by_group = [moves @ each for each in members]
        parts = [share * each @ each.T for share, each in zip(shares, by_group, strict=True)]
        total = np.eye(len(factor)) + sum(parts) - shares.sum() * moves @ moves.T
        # Each column's part is as uncertain as its share, which may rest on a few groups.
        for part, each in zip(parts, members, strict=True):
            total = allowing_for_few_groups(total, part, each.sum(axis=0))
        return root(total) @ factor


def _draws(market: Market, seed: int, count: int) -> Floats:
    """Return (1 + columns, count, programs with seats): their own draws, and then their groups'."""
    groups = market.quality_groups[:, market.capacity > 0]
    own = stream(seed, _PURPOSE, market.name).standard_normal((1, count, groups.shape[1]))
    return np.concatenate([own, group_effects(groups, count, seed, _PURPOSE)])


def _scores(
    market: Market,
    cache: Cache,
    start: Floats,
    coefficients: Floats,
    variance: float,
    seed: int,
    count: int,
) -> Floats:
    """Return as rows g, the diagonal of H, the slopes, the noises, and H times each of `_draws`."""
    choices = Choices(market)
    order = np.argsort(choices.programs)
    at = Laplace(choices, coefficients, variance, start)
    scores, curvature, slopes = at.scores()
    del at
    draws = _draws(market, seed, count).reshape(-1, len(order))[:, np.argsort(order)]
    rows = [scores, np.diag(curvature).copy(), slopes.T]
    responses = draws @ curvature
    values, vectors = np.linalg.eigh(curvature)
    spreads = np.sqrt(np.maximum(values * (1 - variance * values), 0.0))
    normal = stream(seed, "noise in scores", market.name).standard_normal((count, len(order)))
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    noise = (normal @ vectors * spreads) @ vectors.T
    return np.vstack([*rows, noise, responses])[:, order]
