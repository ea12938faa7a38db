"""A score test of the scale on which demand and supply are linear with a constant variance.

Half of every market is never seen, so totals lean on that scale: a level fitted to markets that are
linear in logs can halve the total excess and leave its interval narrow. The test asks whether
either side's mean needs its own square, or its variance moves with that mean.
"""

import numpy as np
from scipy.special import chdtrc

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.shortage.likelihood import Likelihood
from medmatch_dist.stats.regression import Statistic, group_sums


def scale_test(likelihood: Likelihood, point: Floats, clusters: Ints) -> Statistic:
    """In the outer-product form, on the sums of each cluster's scores."""
    sides = zip(likelihood.sample.sides, likelihood.parameters(point).coefficients, strict=True)
    added = []
    for (side, coefficients), by_mean, by_sd in zip(
        sides, *likelihood.side_scores(point), strict=True
    ):
        mean = side.terms @ coefficients
        if mean.std() > 1e-9 * likelihood.unit:
            index = (mean - mean.mean()) / mean.std()
            added += [by_mean * index**2 / side.divisor, by_sd * index]
    scores = group_sums(np.column_stack([likelihood.scores(point), *added]), clusters)
    ones = np.ones(len(scores))
    coefficients, _, rank, _ = np.linalg.lstsq(scores, ones, rcond=1e-9)
    df = int(rank) - likelihood.size
    if df < 1 or len(scores) < 3 * rank:  # so few clusters are explained by any scores
        return Statistic(np.nan, max(df, 0), np.nan)
    value = float(ones @ scores @ coefficients)
    return Statistic(value, df, float(chdtrc(df, value)))
