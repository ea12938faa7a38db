"""Standard errors: the sandwich of section 6.4, and what it takes to trust it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.coordinates import UNOBSERVABLE, Coordinates
from medmatch_dist.match.parameters import ParameterSpace
from medmatch_dist.match.shards import conditional_replicates, resampled_replicates
from medmatch_dist.match.simulator import Simulator
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize.differences import choose_steps, secant_jacobian, too_long
from medmatch_dist.optimize.gauss_newton import damped_move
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
        gradients: (parameters, coordinates), to carry the sandwich over to the parameters.
        scale_interval: The 95% range of the factor by which all of utility could be multiplied.
            None if the user pinned the scale.
        jacobian_draws: In both Jacobians together.
        shortened_steps: In how many directions the moments bend within two standard errors.
        remaining_gain: How far one more Gauss-Newton step predicts the objective would fall.
        moment_sd: The standard deviation of each observed less simulated moment.
        replicate_objectives: The objective of each replicate, at the parameters that made it.
    """

    sandwich: Sandwich
    gradients: Floats
    scale_interval: tuple[float, float] | None
    jacobian_draws: int
    shortened_steps: int
    remaining_gain: float
    moment_sd: Floats
    replicate_objectives: Floats


def expected_draws(space: ParameterSpace, settings: Estimate) -> int:
    """A forecast of the cost of `infer`, in draws of every market."""
    differences = 2 * int((~space.fixed).sum())
    return differences * (_PILOT_ROUNDS * _PILOT_DRAWS + 6 * _CHECK_DRAWS) + 2 * settings.replicates


def infer(
    simulator: Simulator,
    space: ParameterSpace,
    values: Floats,
    residuals: Floats,
    settings: Estimate,
    expect_more: Callable[[int], None],
) -> Inference:
    """Uses only draws that the search never saw. `expect_more` hears of any beyond the forecast."""
    whitener = simulator.moments.whitener
    redrawn = simulator.replicates(conditional_replicates, values, settings.replicates, "redrawn")
    sampled = redrawn
    if settings.bootstrap == "paper":
        sampled = simulator.replicates(resampled_replicates, values, settings.replicates, "sampled")
    variance = np.atleast_2d(np.cov(sampled.T) + np.cov(redrawn.T) / settings.draws)

    chart = Coordinates.around(space.unrestricted(), values)
    whitened = whitener @ variance @ whitener.T
    slopes = _Slopes(simulator, chart)
    sandwich, jacobian, draws, shortened = _sandwich(slopes, whitened, expect_more)
    bounded = Coordinates(space, values, chart.pivot).geometry
    move = damped_move(bounded.box.clip(chart.origin), residuals, jacobian, bounded, bounded.reach)
    deviations = (redrawn - redrawn.mean(axis=0)) @ whitener.T
    return Inference(
        sandwich=sandwich,
        gradients=chart.gradients(),
        scale_interval=_scale_interval(chart, sandwich),
        jacobian_draws=draws,
        shortened_steps=shortened,
        remaining_gain=float(residuals @ residuals - np.sum((residuals + jacobian @ move) ** 2)),
        moment_sd=np.sqrt(np.diag(variance)),
        replicate_objectives=np.sum(deviations**2, axis=1) * (1 + 1 / settings.draws),
    )


class _Slopes:
    """Jacobians of the whitened moments at a chart's origin, each on draws of its own."""

    def __init__(self, simulator: Simulator, chart: Coordinates) -> None:
        self._simulator, self._chart = simulator, chart
        self._origin = chart.geometry.box.clip(chart.origin)

    def along(self, steps: Floats, draws: int, purpose: str) -> Floats:
        def residuals(points: Floats) -> Floats:
            return self._simulator.residuals(self._chart.parameters(points), draws, purpose)

        return secant_jacobian(residuals, self._origin, steps, self._chart.geometry.box)

    def pair(self, steps: Floats, draws: int, purpose: str) -> Floats:
        return np.array([self.along(steps, draws, f"{purpose} {half}") for half in "AB"])

    def pilot_steps(self) -> Floats:
        steps = choose_steps(self._origin, self._chart.geometry, None, SIGNAL)
        for pilot in range(_PILOT_ROUNDS):
            jacobian = self.along(steps, _PILOT_DRAWS, f"jacobian pilot {pilot}")
            steps = choose_steps(self._origin, self._chart.geometry, jacobian, SIGNAL)
        return steps


def _sandwich(
    slopes: _Slopes, variance: Floats, expect_more: Callable[[int], None]
) -> tuple[Sandwich, Floats, int, int]:
    """Shorten the steps until the moments are linear over them, then add draws until the noise is
    small. Returns the sandwich, the Jacobian, its draws, and how many steps were shortened."""
    steps = slopes.pilot_steps()
    shortened = np.zeros(len(steps), dtype=bool)
    used = _CHECK_DRAWS
    pair = slopes.pair(steps, used, "jacobian")
    for halving in range(_HALVINGS):
        bent = too_long(steps, pair, slopes.pair(steps / 2, used, "jacobian"))
        if not bent.any():
            break
        expect_more(4 * len(steps) * used * (1 + (halving + 1 < _HALVINGS)))
        shortened |= bent
        steps[bent] /= 2
        pair = slopes.pair(steps, used, "jacobian")

    while True:
        pair = (pair + slopes.pair(steps, used, f"jacobian from {used}")) / 2
        used *= 2
        sandwich = Sandwich(pair[0], pair[1], variance)
        if sandwich.noise_share <= TARGET_NOISE or used >= _MOST_DRAWS:
            return sandwich, pair.mean(axis=0), 2 * used, int(shortened.sum())
        expect_more(4 * len(steps) * used)


def _scale_interval(chart: Coordinates, sandwich: Sandwich) -> tuple[float, float] | None:
    """A Wald interval for the unobservable's coordinate, turned into one for its inverse."""
    if chart.pivot == UNOBSERVABLE:
        return None
    margin = 1.96 * np.sqrt(sandwich.covariance(np.eye(len(chart.origin))[-1:])[0, 0])
    if np.isnan(margin):
        return 0.0, np.inf
    largest, smallest = (
        chart.unobservable_sd(chart.origin[-1] + sign * margin) for sign in (1, -1)
    )
    return 1 / largest, 1 / smallest if smallest > 0 else np.inf
