"""The second step's weights, which are the inverse of the moments' variance at an earlier estimate.

Error in that variance costs precision, but does not make the standard errors wrong, since they are
computed from other draws. The variance depends on the scale of utility, which the first step can
miss by a factor of two or more. So rough weights at the first estimate serve only to find a better
point, at which the final ones are simulated.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
    redrawn_moments,
)
from medmatch_dist.match.moments.selection import MomentSet
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.result import Result
from medmatch_dist.stats.weighting import efficient_whitener

_PURPOSE = "efficient weights"
_REPLICATES_PER_DRAW = 8  # a draw of eight equal markets is worth so many whole data sets
_MATCHES_PER_MOMENT = 12  # with so many, error in the weights widens an interval by about 4%


class WeightDraws(NamedTuple):
    """The draws of every market behind the rough weights, and behind the final ones."""

    rough: int
    final: int

    @classmethod
    def of(cls, replicates: int, moments: MomentSet) -> Self:
        """`replicates` is ``weight_replicates``."""
        shares = moments.market_weights
        least = _MATCHES_PER_MOMENT * len(moments.names) * float(shares @ shares)
        final = max(replicates // _REPLICATES_PER_DRAW, min(replicates, int(least)))
        return cls(max(final // 4, min(final, int(least / 3))), final)


def reweight(estimator: Estimator, simulator: Simulator, values: Floats, draws: int | None) -> int:
    """Give the simulator efficient weights. Returns how many variances had to be raised.

    `draws` is from `WeightDraws`. It is None for a run saved before version 0.7, whose weights
    came from ``weight_replicates`` whole data sets.
    """
    first_stage, simulated = estimator.design.first_stage, estimator.sections.estimate.draws
    if draws is None:
        count = estimator.sections.moments.weight_replicates
        variance = conditional_variances(
            simulator, first_stage, values, count, simulated, _PURPOSE
        ).conditional
    else:
        variance = simulator.covariance(values, draws, _PURPOSE) * (1 + 1 / simulated)
        if first_stage is not None:
            # All markets share the first stage's error. Its part is what it explains of the
            # moments, in a regression over whole data sets.
            errors = first_stage.wild_errors(draws, simulator.seed, _PURPOSE)
            data_sets = redrawn_moments(simulator, first_stage, values, draws, _PURPOSE)
            errors, data_sets = errors - errors.mean(axis=0), data_sets - data_sets.mean(axis=0)
            explained = errors @ np.linalg.lstsq(errors, data_sets)[0]
            variance = variance + explained.T @ explained / (draws - 1)
    whitener, floored = efficient_whitener(estimator.moments.whitener, variance)
    simulator.moments = replace(simulator.moments, whitener=whitener)
    return floored


def restore_weights(estimator: Estimator, simulator: Simulator, result: Result) -> None:
    """Give the simulator the weights that the run of this result ended with."""
    if saved := result.diagnostics.get("weights"):
        values = np.array([saved["at"][name] for name in estimator.space.names])
        reweight(estimator, simulator, values, saved["draws"])
    elif "first_step" in result.tables:
        reweight(estimator, simulator, result.tables["first_step"]["estimate"].to_numpy(), None)
