"""The variance of a sum of scores, by clusters, corrected for their being few.

The usual clustered variance is too small for two reasons. An estimate fits the clusters that it was
computed from too well, so their scores are too small. And the variance is itself uncertain, so that
normal intervals are too narrow. The first is undone by each cluster's leverage, as in the jackknife
(Mancl and DeRouen, 2001). For the second, the variance is raised until 1.96 standard errors are as
wide as Student's interval.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.special import stdtrit

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.stats.normal import NORMAL_95

_ALONE = 0.9  # the leverage from which one cluster is taken to determine a direction by itself
_VALUES_AT_ONCE = 2**21

Information = Callable[[Ints], Floats]
"""Takes (clusters, size) of rows, and gives each one's part of the scores' expected variance."""


def clustered_variance(
    scores: Floats, clusters: Ints, information: Information, total: Floats
) -> Floats:
    """Return the variance of the sum of the rows of `scores`. The model expects it to be `total`.

    A cluster's scores say nothing of a direction that it alone determines, such as its own
    indicator. That direction keeps the variance that the model expects.
    """
    values, axes = np.linalg.eigh(total)
    kept = values > 1e-12 * values.max()
    whiten, restore = axes[:, kept] / values[kept] ** 0.5, axes[:, kept] * values[kept] ** 0.5
    variance, expected = np.zeros((2, kept.sum(), kept.sum()))
    for rows in _by_size(clusters, len(total) ** 2):
        leverages, directions = np.linalg.eigh(whiten.T @ information(rows) @ whiten)
        is_alone = leverages > _ALONE
        along = np.vecmat(scores[rows].sum(axis=1) @ whiten, directions)
        along *= ~is_alone / (1 - np.minimum(leverages, _ALONE))
        sums, alone = np.matvec(directions, along), directions.mT[is_alone]
        variance += sums.T @ sums
        expected += alone.T @ alone
    count = clusters.max() + 1
    variance *= student_factor(count - 1) * (count - 1) / count
    return restore @ (variance + expected) @ restore.T


def least_squares_information(terms: Floats, variance: Floats | float) -> Information:
    """Return that of a regression on these `terms`. Its errors' `variance` may differ by term."""
    return lambda rows: terms[rows].mT @ terms[rows] * variance


def student_factor(degrees: float) -> float:
    """Return the factor of a variance that makes a normal 95% interval as wide as Student's."""
    return float(stdtrit(degrees, 0.975) / NORMAL_95) ** 2


def _by_size(clusters: Ints, values_each: int) -> Iterator[Ints]:
    """Yield (clusters, size) arrays of rows, each for some clusters of one size."""
    order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
    firsts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        rows = order[firsts[sizes == size][:, None] + np.arange(size)]
        at_once = max(_VALUES_AT_ONCE // (values_each + size), 1)
        yield from (rows[first : first + at_once] for first in range(0, len(rows), at_once))
