"""Standard errors, by the sandwich of section 6.4: (G'WG)^-1 G'W V W G (G'WG)^-1.

V is the variance of observed less simulated moments, from `replicates.py`. G is the Jacobian of the
simulated ones, from `jacobian.py`.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Jacobian
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import next_step
from medmatch_dist.match.estimators.simulated_moments.variance.misfit import (
    misfit_draws,
    misfit_statistic,
)
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    Variances,
    conditional_variances,
)
from medmatch_dist.match.estimators.simulated_moments.variance.resampling import resampled_variance
from medmatch_dist.match.estimators.simulated_moments.variance.ridge import ridge_draws, trace_ridge
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.inference.ridge import Ridge
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize.slopes import Slopes
from medmatch_dist.stats.overidentification import overidentification, with_simulated_tail
from medmatch_dist.stats.regression import Statistic
from medmatch_dist.stats.sandwich import Sandwich


@dataclass(frozen=True, eq=False)
class Inference:
    """The sampling distribution of an estimate.

    Attributes:
        coordinates: Those that the sandwich is in.
        separation: The terms that the data cannot bound, which have no coordinate.
        slopes: Of the whitened moments.
        variances: Of the moments, given the sample.
        variance: Of observed less simulated moments, by the chosen bootstrap.
        pairs: The number of pairs of points behind the slopes.
        shortened_steps: The number of steps that were halved because the moments curve.
        remaining_gain: How far one more Gauss-Newton step predicts the objective would fall.
        ridge: The curve that intervals follow, in a model with idiosyncratic tastes.
    """

    coordinates: Coordinates
    separation: Separation
    slopes: Slopes
    whitener: Floats
    variances: Variances
    variance: Floats
    pairs: int
    shortened_steps: int
    remaining_gain: float
    overidentification: Statistic
    ridge: Ridge | None = None

    @cached_property
    def sandwich(self) -> Sandwich:
        variance = self.whitener @ self.variance @ self.whitener.T
        return Sandwich(self.slopes.jacobian, self.slopes.noise, variance)

    @property
    def moment_sd(self) -> Floats:
        """The standard deviation of each observed less simulated moment."""
        return np.sqrt(np.diag(self.variance))

    @cached_property
    def shares(self) -> Shares:
        return Shares(self.coordinates, self.separation)

    @property
    def scale_interval(self) -> tuple[float, float] | None:
        return self.shares.scale_interval(self.sandwich)


def expected_draws(space: ParameterSpace, settings: Estimate) -> int:
    """A forecast of the cost of `infer`, in draws of every market."""
    free = int((~space.fixed).sum())
    test = 0 if settings.two_step else misfit_draws(settings.replicates)
    ridge = ridge_draws(free) if "idiosyncratic_sd" in space.blocks else 0
    return settings.replicates + test + ridge


def infer(
    estimator: Estimator,
    simulator: Simulator,
    jacobian: Jacobian,
    residuals: Floats,
    data_sets: Floats,
) -> Inference:
    """The sampling distribution at the `jacobian`, from draws that the search never saw.

    `data_sets` holds the `redrawn_moments` of the replicates.
    """
    coordinates, separation, slopes, pairs, is_shortened = jacobian
    values, space = coordinates.anchor, estimator.space
    first_stage, settings = estimator.design.first_stage, estimator.sections.estimate
    whitener, count = simulator.moments.whitener, settings.replicates
    variances = conditional_variances(
        simulator, first_stage, values, count, settings.draws, "redrawn", data_sets
    )
    variance = variances.conditional
    if settings.bootstrap == "paper":
        variance = (
            resampled_variance(simulator, estimator.design, values, count) + variances.simulation
        )

    restricted = jacobian.within(space)
    # The paper's V is too large for the gap between moments that share a sample.
    gap_variance = whitener @ variances.conditional @ whitener.T
    if settings.two_step:
        test = overidentification(residuals, slopes.jacobian, gap_variance, count)
        test = with_simulated_tail(test, slopes.jacobian, data_sets @ whitener.T)
    else:
        shares = Shares(restricted, separation)
        test = misfit_statistic(
            simulator, first_stage, shares, residuals, slopes.jacobian, gap_variance, count
        )
    inference = Inference(
        coordinates=coordinates,
        separation=separation,
        slopes=slopes,
        whitener=whitener,
        variances=variances,
        variance=variance,
        pairs=pairs,
        shortened_steps=len(coordinates.origin) * is_shortened,
        remaining_gain=next_step(jacobian, space, residuals)[1],
        overidentification=test,
    )
    if "idiosyncratic_sd" not in space.blocks:
        return inference
    (spread,) = space.blocks.positions("idiosyncratic_sd")
    ridge = trace_ridge(simulator, first_stage, restricted, inference.sandwich, spread)
    return replace(inference, ridge=ridge)
