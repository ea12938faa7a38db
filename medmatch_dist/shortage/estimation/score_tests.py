"""Score tests of two assumptions that totals lean on, because one side of a market is never seen.

A level fitted to markets that are linear in logs can halve the total excess and leave its interval
narrow. Errors that are correlated between the sides can do as much harm. Both tests take the
outer-product form, on the sums of each cluster's scores.
"""

import numpy as np
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.stats.clusters import group_sums
from medmatch_dist.stats.regression import Statistic


def scale_test(likelihood: Likelihood, point: Floats, clusters: Ints) -> Statistic:
    """Whether either side's mean needs its own square, or its variance moves with that mean."""
    sides = zip(likelihood.sample.sides, likelihood.parameters(point).coefficients, strict=True)
    added = []
    for (side, coefficients), by_mean, by_sd in zip(
        sides, *likelihood.side_scores(point), strict=True
    ):
        mean = side.terms @ coefficients
        if mean.std() > 1e-9 * likelihood.unit:
            index = (mean - mean.mean()) / mean.std()
            added += [by_mean * index**2 / side.divisor, by_sd * index]
    return _test(likelihood, point, added, clusters)


def correlation_test(likelihood: Likelihood, point: Floats, clusters: Ints) -> Statistic:
    """Whether the errors of demand and supply are correlated."""
    return _test(likelihood, point, [likelihood.error_products(point)], clusters)


def _test(likelihood: Likelihood, point: Floats, added: list[Floats], clusters: Ints) -> Statistic:
    scores = group_sums(np.column_stack([likelihood.scores(point), *added]), clusters)
    ones = np.ones(len(scores))
    coefficients, _, rank, _ = np.linalg.lstsq(scores, ones, rcond=1e-9)
    df = int(rank) - likelihood.size
    if df < 1 or len(scores) < 3 * rank:  # so few clusters are explained by any scores
        return Statistic(np.nan, max(df, 0), np.nan)
    value = float(ones @ scores @ coefficients)
    return Statistic(value, df, float(chdtrc(df, value)))
