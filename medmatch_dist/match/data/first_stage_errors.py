"""The first stage's errors, if different programs have a part of their residuals in common."""

from dataclasses import replace
from functools import partial

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.quality_columns import QualityColumns
from medmatch_dist.match.model.sharing import group_effects
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.regression import RegressionFit, demeaned
from medmatch_dist.stats.shared_variance import (
    Residuals,
    SharedVariance,
    allowing_for_few_groups,
    indicators,
    mixed,
)

_DATA_SETS = 99  # of residuals, simulated to estimate their shares


def with_shared_residuals(
    fit: RegressionFit, regressors: Floats, market: Ints, columns: QualityColumns, used: Ints
) -> tuple[RegressionFit, Floats, list[str]]:
    """Allow for residuals that different programs share, which clustering by program does not.

    The residual is a part of unobserved quality, so the same columns are tried, with shares of its
    own. Returns the fit with its errors corrected, `FirstStage.shared` and `shared_by`.
    """
    groups, others = columns.groups[:, used], np.arange(columns.has_program, len(columns.names))
    shared: Floats = np.zeros(fit.covariance.shape)
    if not len(others):
        return fit, shared, []
    own = stream(0, "first stage's shares").standard_normal((_DATA_SETS, len(used)))
    effects = group_effects(groups, _DATA_SETS, 0, "first stage")
    simulate = partial(mixed, effects=effects, own=own)
    residuals = Residuals(market, regressors)
    shares = SharedVariance(groups, columns.is_tested, residuals, fit.residuals, simulate).shares
    if not len(others := others[shares[others] > 0]):
        return fit, shared, []
    within = demeaned(regressors, market)
    sizes = np.linalg.norm(within, axis=0)
    weights = np.linalg.pinv(within / sizes).T / sizes  # each row's effect on the coefficients
    variance = np.mean(fit.residuals**2) / np.mean(residuals(simulate(shares)) ** 2)
    # The programs' own residuals hold the groups' effects too, which must not count twice.
    rest = 1 - shares[others].sum()
    members = [indicators(groups[column]) for column in others]
    sums = [
        np.sqrt(variance * s) * m.T @ weights for s, m in zip(shares[others], members, strict=True)
    ]
    covariance = rest * fit.covariance + sum(each.T @ each for each in sums)
    for each, group in zip(sums, members, strict=True):
        covariance = allowing_for_few_groups(covariance, each.T @ each, group.sum(axis=0))
    shared = covariance - rest * fit.covariance
    fit = replace(fit, covariance=covariance, influence=np.sqrt(max(rest, 0)) * fit.influence)
    return fit, shared, [columns.names[column] for column in others]
