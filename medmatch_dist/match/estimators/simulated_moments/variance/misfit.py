"""The overidentification test of an estimate whose weights were not the efficient ones.

To first order the test is valid at any consistent estimate. In samples of the usual size it is not.
The first step often overstates the scale of utility, the simulated moments then vary too little,
and true models are rejected about twice as often as they should be. So the test is made one
efficient Gauss-Newton step away from the estimate, on moments and a variance simulated there.
"""

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import redrawn_moments
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.gauss_newton import damped_move
from medmatch_dist.stats.overidentification import overidentification, with_simulated_tail
from medmatch_dist.stats.regression import Statistic
from medmatch_dist.stats.weighting import efficient_whitener

_FRACTIONS = np.array([1.0, 0.5, 0.25, 0.0])  # of the step, in case the moments bend along it
_TRIAL_DRAWS = 100


def misfit_draws(replicates: int) -> int:
    """The cost of `misfit_statistic`, in draws of every market."""
    return len(_FRACTIONS) * _TRIAL_DRAWS + 2 * replicates


def misfit_statistic(
    simulator: Simulator,
    first_stage: FirstStage | None,
    shares: Shares,
    residuals: Floats,
    jacobian: Floats,
    variance: Floats,
    replicates: int,
) -> Statistic:
    """`residuals`, their `jacobian` and their `variance` are whitened, and at the estimate."""
    geometry, origin = shares.coordinates.geometry, shares.coordinates.origin
    efficient = efficient_whitener(np.eye(len(residuals)), variance)[0]
    inside = geometry.box.clip(origin)
    move = damped_move(
        inside, efficient @ residuals, efficient @ jacobian, geometry, 4 * geometry.reach
    )
    trials = shares.parameters_after(inside - origin + np.outer(_FRACTIONS, move))
    gaps = simulator.residuals(trials, _TRIAL_DRAWS, "misfit step") @ efficient.T
    point = trials[np.sum(gaps**2, axis=1).argmin()]

    gap = simulator.residuals(point[None], replicates, "misfit mean")[0]
    data_sets = redrawn_moments(simulator, first_stage, point, replicates, "misfit variance")
    data_sets = data_sets @ simulator.moments.whitener.T
    spread = np.atleast_2d(np.cov(data_sets.T))
    test = overidentification(gap, jacobian, spread * (1 + 1 / replicates), replicates)
    return with_simulated_tail(test, jacobian, data_sets)
