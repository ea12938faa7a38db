"""What follows when a region's markets count many of the same people, as in several years.

Each year's counts may be just as the model says, and still be much like last year's. How much of a
count's chance deviation *lasts* from one year to another is measured by the correlation of the
pairs' residuals. It gives the covariance of the two years' scores, which the sandwich takes as
zero. Each two years have their own correlation, since people drift away and a near year is more
alike.

This runs in the driver, since it needs a region's years side by side. It takes the region's types
in blocks, so that the arrays of pairs by parameters stay small.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import chdtri

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.stats.normal import root

_SAME_REGION = 0.5  # the least share of the smaller market's physicians that both markets have
_CLEAR_SHARE = 2.0  # standard errors
_LEVEL, _LEAST_EXCESS = 0.01, 1.2  # of the test for effects of types or physicians, and their size
_VALUES_AT_ONCE, _VALUES_FOR_A_PAIR = 2**23, 16  # a block may hold the larger of these


class Year(NamedTuple):
    """A market, with the cluster of each of its types and physicians."""

    market: Market
    clusters: tuple[Ints, Ints]

    def at(self, point: Floats) -> Likelihood:
        return Likelihood(Sides.of(self.market), Counts.of(self.market), point)


class Recurrence(NamedTuple):
    """How the residuals of different markets depend on each other.

    Attributes:
        share: The correlation of a pair's residuals between two markets of one region, on average.
        std_error: That of the share, if nothing lasts.
        correlations: For each region, the matrix of that correlation for its markets.
        excess: The side, ``types`` or ``physicians``, whose totals over all their markets vary more
            than those correlations explain, if either does.
    """

    share: float
    std_error: float
    correlations: list[Floats]
    excess: str | None

    @property
    def is_found(self) -> bool:
        return self.share > _CLEAR_SHARE * self.std_error


def regions(years: Sequence[Year]) -> list[list[Year]]:
    """Group the markets that have most of their physicians in common."""
    physicians = [year.clusters[1] for year in years]
    counts = np.array(list(map(len, physicians)))
    positions = np.repeat(np.arange(len(years)), counts), np.hstack(physicians)
    members = sparse.csr_array((np.ones(counts.sum()), positions))
    common = sparse.coo_array(members @ members.T)
    common.data *= common.data >= _SAME_REGION * np.minimum(counts[common.row], counts[common.col])
    common.eliminate_zeros()
    count, labels = connected_components(common, directed=False)
    return [
        [years[k] for k in np.flatnonzero(labels == region).tolist()] for region in range(count)
    ]


def recurrence(years: Sequence[Year], point: Floats) -> Recurrence | None:
    """Measure it at the estimate. It is None if no type or physician is in two markets."""
    counts = [np.bincount(np.hstack([year.clusters[side] for year in years])) for side in (0, 1)]
    if max(each.max() for each in counts) < 2:
        return None
    sums = np.zeros(3)
    correlations: list[Floats] = []
    totals, variances = ([np.zeros(len(each)) for each in counts] for _ in range(2))
    for region in regions(years):
        members = _members(region)
        residuals, is_counted = np.zeros((2, len(region), *map(len, members)), dtype=np.float32)
        by_side = [np.full((len(region), len(each)), np.nan) for each in members]
        for number, year in enumerate(region):
            scatter, places = (
                year.at(point).scatter,
                list(map(np.searchsorted, members, year.clusters)),
            )
            residuals[number][np.ix_(*places)] = scatter.pair_residuals
            is_counted[number][np.ix_(*places)] = year.market.available
            for side, own in enumerate(scatter.total_residuals):
                by_side[side][number, places[side]] = own
        correlation, own_sums = _correlation(
            *(a.reshape(len(region), -1) for a in (residuals, is_counted))
        )
        sums += own_sums
        correlations.append(correlation)
        for side, values in enumerate(by_side):
            is_known = ~np.isnan(values)
            totals[side][members[side]] += np.nansum(values, axis=0)
            variances[side][members[side]] += np.sum(correlation @ is_known * is_known, axis=0)
    excess = None
    for side, name in enumerate(["types", "physicians"]):
        recurs = (counts[side] > 1) & (variances[side] > 0.1)
        limit = max(chdtri(recurs.sum(), _LEVEL), _LEAST_EXCESS * recurs.sum())
        if recurs.any() and np.sum((totals[side] ** 2)[recurs] / variances[side][recurs]) > limit:
            excess = name
    products, squares, noise = sums
    share, error = (float(each / (squares or np.inf)) for each in (products, noise**0.5))
    return Recurrence(share, error, correlations, excess)


def _correlation(residuals: Floats, is_counted: Floats) -> tuple[Floats, Floats]:
    """Return the markets' correlation matrix, over the pairs that each two of them have.

    Also returned are three sums over every two markets: of products, of squares, and the variance
    that the first would have if nothing lasted. The arguments are (markets, pairs).
    """
    squared, apart = residuals**2, ~np.eye(len(residuals), dtype=bool)
    products, squares, noise = (
        np.einsum("tc,sc->ts", *pair, dtype=float)
        for pair in [(residuals, residuals), (squared, is_counted), (squared, squared)]
    )
    factor = root(np.where(apart, products / np.sqrt(np.maximum(squares * squares.T, 1e-300)), 1))
    return factor.T @ factor, np.array([a[apart].sum() for a in (products, squares, 2 * noise)])


def score_variance(years: Sequence[Year], found: Recurrence | None, point: Floats) -> Floats:
    """Return the variance of the score, if every count lasts as the pairs' counts do."""
    total = np.zeros((len(point), len(point)))
    for number, region in enumerate(regions(years)):
        correlation = np.eye(len(region)) if found is None else found.correlations[number]
        for influences in _blocks(region, point):
            for own, weights in zip(influences, correlation, strict=True):
                total += own @ np.tensordot(weights, influences, 1).T
    return (total + total.T) / 2


def _members(region: Sequence[Year]) -> list[Ints]:
    """The clusters of the region's types, and of its physicians."""
    return [np.unique(np.hstack([year.clusters[side] for year in region])) for side in (0, 1)]


def _blocks(region: Sequence[Year], point: Floats) -> Iterator[Floats]:
    """Yield (markets, parameters, counts) of `count_influences`, for some types at a time."""
    types, columns = _members(region)
    room = max(_VALUES_AT_ONCE, _VALUES_FOR_A_PAIR * len(types) * len(columns))
    size = max(room // (len(region) * len(point) * len(columns)), 1)
    for first in range(0, len(types), size):
        rows = types[first : first + size]
        # The last row is for the open places, and the last column for the unmatched patients.
        block = np.zeros((len(region), len(point), len(rows) + 1, len(columns) + 1))
        for own, year in zip(block, region, strict=True):
            some = np.flatnonzero(np.isin(year.clusters[0], rows))
            down = np.append(rows.searchsorted(year.clusters[0][some]), len(rows))
            across = np.append(columns.searchsorted(year.clusters[1]), len(columns))
            own[:, down[:, None], across] = year.at(point).count_influences(some)
        block[:, :, -1] *= first == 0  # the open places count once
        yield block.reshape(len(region), len(point), -1)
