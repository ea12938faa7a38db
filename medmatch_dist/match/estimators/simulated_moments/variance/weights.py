"""The second step's weights, which are the inverse of the moments' variance at the first estimate.

Error in that variance costs precision, but does not make the standard errors wrong, since they are
computed from other draws.
"""

from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
    redrawn_moments,
)
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.stats.weighting import efficient_whitener

_PURPOSE = "efficient weights"
_REPLICATES_PER_DRAW = 8  # a draw of eight equal markets is worth so many whole data sets
_MATCHES_PER_MOMENT = 12  # with so many, error in the weights widens an interval by about 4%


def weight_draws(replicates: int, moments: int, market_weights: Floats) -> int:
    """The draws of every market behind the weights, if ``weight_replicates`` is `replicates`."""
    least = _MATCHES_PER_MOMENT * moments * float(market_weights @ market_weights)
    return max(replicates // _REPLICATES_PER_DRAW, min(replicates, int(least)), 2)


def reweight(
    estimator: Estimator, simulator: Simulator, first_step: Floats, draws: int | None
) -> int:
    """Give the simulator efficient weights. Returns how many variances had to be raised.

    `draws` is from `weight_draws`. It is None for a run saved before version 0.7, whose weights
    came from ``weight_replicates`` whole data sets.
    """
    first_stage, simulated = estimator.design.first_stage, estimator.sections.estimate.draws
    if draws is None:
        count = estimator.sections.moments.weight_replicates
        variance = conditional_variances(
            simulator, first_stage, first_step, count, simulated, _PURPOSE
        ).conditional
    else:
        variance = simulator.covariance(first_step, draws, _PURPOSE) * (1 + 1 / simulated)
        if first_stage is not None:
            # All markets share the first stage's error. Its part is what it explains of the
            # moments, in a regression over whole data sets.
            errors = first_stage.wild_errors(draws, simulator.seed, _PURPOSE)
            data_sets = redrawn_moments(simulator, first_stage, first_step, draws, _PURPOSE)
            errors, data_sets = errors - errors.mean(axis=0), data_sets - data_sets.mean(axis=0)
            explained = errors @ np.linalg.lstsq(errors, data_sets)[0]
            variance = variance + explained.T @ explained / (draws - 1)
    whitener, floored = efficient_whitener(simulator.moments.whitener, variance)
    simulator.moments = replace(simulator.moments, whitener=whitener)
    return floored
