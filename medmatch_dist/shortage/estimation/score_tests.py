"""Score tests of two assumptions that totals rest on, because one side of a market is never seen.

A level fitted to markets that are linear in logs can halve the total excess and leave its interval
narrow. Errors that are correlated between the sides can do as much harm. Both tests take the
outer-product form, on the sums of each cluster's scores.
"""

import numpy as np
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.estimation.search import free_coordinates
from medmatch_dist.shortage.likelihood.log_likelihood import Likelihood
from medmatch_dist.stats.clusters import group_sums
from medmatch_dist.stats.regression import Statistic


def scale_test(likelihood: Likelihood, point: Floats, clusters: Ints) -> Statistic:
    """Test whether either side's mean needs its own square, or its variance moves with its mean."""
    coefficients, found = likelihood.parameters(point).coefficients, likelihood.derivatives(point)
    added_scores = []
    for k, side in enumerate(likelihood.sample.sides):
        mean = side.terms @ coefficients[k]
        if mean.std() > 1e-9 * likelihood.unit:
            index = (mean - mean.mean()) / mean.std()
            added_scores.append(found.by_gap_mean[k] * index**2 / side.divisor)
            added_scores.append(found.by_log_sd[k] * index)
    return _score_test(likelihood, point, added_scores, clusters)


def correlation_test(likelihood: Likelihood, point: Floats, clusters: Ints) -> Statistic:
    """Test whether the errors of demand and supply are correlated, in a model that says not."""
    return _score_test(likelihood, point, [likelihood.error_products(point)], clusters)


def _score_test(
    likelihood: Likelihood, point: Floats, added_scores: list[Floats], clusters: Ints
) -> Statistic:
    """The statistic is the explained sum of squares when ones are regressed on all the scores.

    `added_scores` are each market's scores for the parameters that the model holds at zero.
    """
    own_scores = likelihood.scores(point)[:, free_coordinates(likelihood, point)]
    scores = group_sums(np.column_stack([own_scores, *added_scores]), clusters)
    ones = np.ones(len(scores))
    coefficients, _, rank, _ = np.linalg.lstsq(scores, ones, rcond=1e-9)
    df = int(rank) - own_scores.shape[1]
    if df < 1 or len(scores) < 3 * rank:  # with so few clusters, any scores would explain the ones
        return Statistic(np.nan, max(df, 0), np.nan)
    value = float(ones @ scores @ coefficients)
    return Statistic(value, df, float(chdtrc(df, value)))
