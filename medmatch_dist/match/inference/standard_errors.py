"""Standard errors, by the sandwich of section 6.4: (G'WG)^-1 G'W V W G (G'WG)^-1.

V is the variance of observed less simulated moments, and G is the Jacobian of the simulated ones.
Simulated moments are step functions, so G needs care. Short steps give mostly noise, which passes
for information and makes the errors too small, while long steps run into curvature. Most of this
file chooses the steps and the number of draws so that neither matters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.design import IDIOSYNCRATIC
from medmatch_dist.match.data.first_stage import FirstStage
from medmatch_dist.match.inference.misfit import misfit_draws, misfit_statistic
from medmatch_dist.match.inference.replicates import (
    Variances,
    conditional_variances,
    resampled_variance,
)
from medmatch_dist.match.inference.ridge import Ridge, ridge_draws, trace_ridge
from medmatch_dist.match.inference.sampling import Shares
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.search.coordinates import Coordinates
from medmatch_dist.match.search.parameters import ParameterSpace
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize.differences import choose_steps, secant_jacobian, too_long
from medmatch_dist.optimize.gauss_newton import damped_move
from medmatch_dist.stats.overidentification import overidentification
from medmatch_dist.stats.regression import Statistic
from medmatch_dist.stats.sandwich import Sandwich

SIGNAL = 2.0  # the length of a step before any halving, in standard errors
TARGET_NOISE = 0.05  # understates a standard error by at most 2.5%
_PILOT_ROUNDS, _PILOT_DRAWS = 3, 40
_CHECK_DRAWS, _MOST_DRAWS = 100, 800  # in each of the two Jacobians
_HALVINGS = 3


@dataclass(frozen=True, eq=False)
class Inference:
    """The sampling distribution of an estimate.

    Attributes:
        coordinates: Those that the sandwich is in.
        separation: The terms that the data cannot bound, which have no coordinate.
        jacobians: (2, moments, coordinates), whitened, from independent draws.
        variances: Of the moments, given the sample.
        variance: Of observed less simulated moments, by the chosen bootstrap.
        jacobian_draws: In both Jacobians together.
        shortened_steps: The number of steps that were halved because the moments curve.
        remaining_gain: How far one more Gauss-Newton step predicts the objective would fall.
        ridge: The curve that intervals follow, in a model with idiosyncratic tastes.
    """

    coordinates: Coordinates
    separation: Separation
    jacobians: Floats
    whitener: Floats
    variances: Variances
    variance: Floats
    jacobian_draws: int
    shortened_steps: int
    remaining_gain: float
    overidentification: Statistic
    ridge: Ridge | None = None

    @cached_property
    def sandwich(self) -> Sandwich:
        first, second = self.jacobians
        return Sandwich(first, second, self.whitener @ self.variance @ self.whitener.T)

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
    differences = 2 * int((~space.fixed).sum())
    jacobians = differences * (_PILOT_ROUNDS * _PILOT_DRAWS + 6 * _CHECK_DRAWS)
    test = 0 if settings.two_step else misfit_draws(settings.replicates)
    ridge = ridge_draws(differences // 2) if IDIOSYNCRATIC in space.names else 0
    return jacobians + 2 * settings.replicates + test + ridge


def infer(
    simulator: Simulator,
    stage: FirstStage | None,
    space: ParameterSpace,
    values: Floats,
    separation: Separation,
    residuals: Floats,
    settings: Estimate,
    expect_more: Callable[[int], None],
) -> Inference:
    """The sampling distribution at `values`, from draws that the search never saw.

    `expect_more` is told of any draws beyond `expected_draws`, for the display of time left.
    """
    whitener, count = simulator.moments.whitener, settings.replicates
    variances = conditional_variances(simulator, stage, values, count, settings.draws, "redrawn")
    variance = variances.conditional
    if settings.bootstrap == "paper":
        variance = resampled_variance(simulator, stage, values, count) + variances.simulation

    coordinates = inference_coordinates(space.unrestricted(), values, separation)
    jacobians, draws, shortened = _jacobians(_Differences(simulator, coordinates), expect_more)
    jacobian = jacobians.mean(axis=0)
    restricted = Coordinates(space, values, coordinates.pivot, separation.leads)
    bounded = restricted.geometry
    move = damped_move(
        bounded.box.clip(coordinates.origin), residuals, jacobian, bounded, bounded.reach
    )
    # The paper's V is too large for the gap between moments that share a sample.
    gap_variance = whitener @ variances.conditional @ whitener.T
    if settings.two_step:
        test = overidentification(residuals, jacobian, gap_variance, count)
    else:
        shares = Shares(restricted, separation)
        test = misfit_statistic(simulator, stage, shares, residuals, jacobian, gap_variance, count)
    inference = Inference(
        coordinates=coordinates,
        separation=separation,
        jacobians=jacobians,
        whitener=whitener,
        variances=variances,
        variance=variance,
        jacobian_draws=draws,
        shortened_steps=shortened,
        remaining_gain=float(residuals @ residuals - np.sum((residuals + jacobian @ move) ** 2)),
        overidentification=test,
    )
    if IDIOSYNCRATIC not in space.names:
        return inference
    shock = space.names.index(IDIOSYNCRATIC)
    ridge = trace_ridge(simulator, stage, restricted, inference.sandwich, shock)
    return replace(inference, ridge=ridge)


def linear_estimates(
    simulator: Simulator,
    space: ParameterSpace,
    values: Floats,
    separation: Separation,
    observed: Floats,
) -> Floats:
    """For each row of `observed` moments, the estimate if the moments were linear round `values`.

    A search from `values` itself stops short of its minimum, which would shrink a bootstrap.
    """
    coordinates = inference_coordinates(space, values, separation)
    differences, geometry = _Differences(simulator, coordinates), coordinates.geometry
    jacobian = differences.along(differences.pilot_steps(), 4 * _CHECK_DRAWS, "linear estimates")
    simulated = simulator.means(values[None], 4 * _CHECK_DRAWS, "linear estimates")[0]
    origin, gaps = geometry.box.clip(coordinates.origin), simulated - observed
    moves = [
        damped_move(
            origin, simulator.moments.whitener @ gap, jacobian, geometry, 4 * geometry.reach
        )
        for gap in gaps
    ]
    return Shares(coordinates, separation).parameters_after(
        origin - coordinates.origin + np.array(moves)
    )


def inference_coordinates(
    space: ParameterSpace, values: Floats, separation: Separation
) -> Coordinates:
    """Coordinates in which no separated term moves, and none is the pivot."""
    pivot = Coordinates.around(space, np.where(separation.involved, 0.0, values)).pivot
    return Coordinates(space, values, pivot, separation.leads)


class _Differences:
    """Jacobians of the whitened moments at the estimate, each on draws of its own."""

    def __init__(self, simulator: Simulator, coordinates: Coordinates) -> None:
        self._simulator, self._coordinates = simulator, coordinates
        self._origin = coordinates.geometry.box.clip(coordinates.origin)

    def along(self, steps: Floats, draws: int, purpose: str) -> Floats:
        def residuals(points: Floats) -> Floats:
            return self._simulator.residuals(self._coordinates.parameters(points), draws, purpose)

        return secant_jacobian(residuals, self._origin, steps, self._coordinates.geometry.box)

    def pair(self, steps: Floats, draws: int, purpose: str) -> Floats:
        return np.array([self.along(steps, draws, f"{purpose} {half}") for half in "AB"])

    def pilot_steps(self) -> Floats:
        steps = choose_steps(self._origin, self._coordinates.geometry, None, SIGNAL)
        for pilot in range(_PILOT_ROUNDS):
            jacobian = self.along(steps, _PILOT_DRAWS, f"jacobian pilot {pilot}")
            steps = choose_steps(self._origin, self._coordinates.geometry, jacobian, SIGNAL)
        return steps


def _jacobians(
    differences: _Differences, expect_more: Callable[[int], None]
) -> tuple[Floats, int, int]:
    """Shorten the steps until the moments are linear over them, then add draws until the noise is
    small. Returns the two Jacobians, their draws, and how many steps were shortened."""
    steps = differences.pilot_steps()
    shortened = np.zeros(len(steps), dtype=bool)
    used = _CHECK_DRAWS
    pair = differences.pair(steps, used, "jacobian")
    for halving in range(_HALVINGS):
        curved = too_long(steps, pair, differences.pair(steps / 2, used, "jacobian"))
        if not curved.any():
            break
        expect_more(4 * len(steps) * used * (1 + (halving + 1 < _HALVINGS)))
        shortened |= curved
        steps[curved] /= 2
        pair = differences.pair(steps, used, "jacobian")

    while True:
        pair = (pair + differences.pair(steps, used, f"jacobian from {used}")) / 2
        used *= 2
        noise = Sandwich(pair[0], pair[1], np.eye(pair.shape[1])).noise_share
        if noise <= TARGET_NOISE or used >= _MOST_DRAWS:
            return pair, 2 * used, int(shortened.sum())
        expect_more(4 * len(steps) * used)
