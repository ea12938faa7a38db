"""The last steps to the minimum, taken with the Jacobian that the standard errors need anyway.

The search's slopes come from few pairs of points. They bring it to within about half a standard
error of the minimum in each direction, but no closer. Here Gauss-Newton goes on while rounds of
pairs are added. It stops when the slopes have little noise and predict almost no gain.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.criterion import residual_noise
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Jacobian, Rounds
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.gauss_newton import damped_move

# Noise in the slopes adds its share to the estimate's variance, as simulation error in the moments
# adds 1 / draws. This is the mean share, over directions, at which more pairs are not worth while.
_NOISE = 0.02
_LEAST_GAIN = 0.004  # for each coordinate. It is a move of a sixteenth of a standard error in each
_FEW_DRAWS = 100  # behind the objective, until the steps have converged on so many
_MOST_STEPS, _MOST_COSTLY_STEPS = 16, 4  # on few draws, and on all
_SHORTEST = 0.25  # the smallest fraction of a step that is tried
_MOSTLY_NOISE = 0.5  # no step is taken in a direction with a larger share of noise
_AT_BOUND = 1e-3  # in the coordinates. For a taste, it is a spread of a fiftieth of utility's
_HOLDING = 1e5  # the weight of a row that keeps a move out of some direction


class Refined(NamedTuple):
    """The minimum, with the moments simulated there on all the draws.

    Attributes:
        converged: Whether the slopes predict no gain that matters.
        is_noisy: Whether the slopes failed their own test.
    """

    values: Floats
    simulated: Floats
    converged: bool
    is_noisy: bool


def refinement_draws(draws: int) -> int:
    """A forecast of the cost of `refine` without its slopes, in draws of every market."""
    return 5 * min(draws, _FEW_DRAWS) + 2 * draws


def refine(
    simulator: Simulator, space: ParameterSpace, rounds: Rounds, values: Floats, draws: int
) -> Refined:
    """Return the minimum of the objective at `draws` that is near `values`."""
    descent = _Descent(simulator, space, rounds, values, max(_NOISE, 1 / (1 + draws)))
    found = descent.on(min(draws, _FEW_DRAWS), _MOST_STEPS)
    return descent.on(draws, _MOST_COSTLY_STEPS) if draws > _FEW_DRAWS else found


def next_step(
    jacobian: Jacobian, space: ParameterSpace, residuals: Floats, stay_at_bounds: bool = False
) -> tuple[Floats, float]:
    """Return the Gauss-Newton move within the user's bounds, and the gain that it predicts."""
    slopes, bounded = jacobian.slopes, jacobian.within(space)
    box, metric, reach = bounded.geometry
    origin = box.clip(bounded.origin)
    stays = stay_at_bounds & (box.room(origin) < _AT_BOUND)
    held = np.vstack(
        [
            slopes.directions[slopes.shares > _MOSTLY_NOISE] @ metric,
            np.eye(len(origin))[stays],
        ]
    )
    held *= _HOLDING / np.linalg.norm(held, axis=1, keepdims=True)
    system, target = np.vstack([slopes.jacobian, held]), np.append(residuals, np.zeros(len(held)))
    move = np.where(stays, 0.0, damped_move(origin, target, system, bounded.geometry, reach))
    return move, float(residuals @ residuals - np.sum((residuals + slopes.jacobian @ move) ** 2))


def _moved(coordinates: Coordinates, move: Floats, fraction: float) -> tuple[Floats, bool]:
    """Return the point after a `fraction` of the move, and whether it has newly reached a bound.

    A coordinate that the whole move takes to a bound goes there, if it would otherwise stop just
    short. It would then be reported as an ordinary estimate.
    """
    box = coordinates.geometry.box
    origin = box.clip(coordinates.origin)
    end = box.clip(origin + move)
    arrives = (box.room(end) < 1e-9) & (np.abs(move) > 1e-7)
    arrives &= (1 - fraction) * np.abs(move) < _AT_BOUND
    return np.where(arrives, end, origin + fraction * move), bool(arrives.any())


class _Descent:
    """Gauss-Newton on pooled slopes, whose mean share of noise is brought down to `noise`.

    So near the minimum, the gain that is predicted is more precise than the one that is observed,
    which has simulation error. A step is therefore refused only if the objective rises above its
    lowest value by more than that error would explain. It is then halved. If that fails too, it is
    tried without leaving any bound, since the moments can jump as a taste's spread leaves zero.
    """

    def __init__(
        self,
        simulator: Simulator,
        space: ParameterSpace,
        rounds: Rounds,
        values: Floats,
        noise: float,
    ) -> None:
        self._simulator, self._space, self._rounds = simulator, space, rounds
        self._values, self._noise = values, noise
        self._misfit, self._stay_at_bounds = 1.0, False

    def on(self, draws: int, most_steps: int) -> Refined:
        """Go on from the last values, with the objective at so many draws."""
        simulated, residuals = self._simulate(self._values, draws)
        lowest, fraction, roughness = float(residuals @ residuals), 1.0, residual_noise(draws)
        for steps_left in range(most_steps, -1, -1):
            jacobian = self._slopes(residuals, is_stuck=fraction < 1)
            is_precise = jacobian.pairs >= jacobian.pairs_needed(self._noise, np.mean)
            if fraction < _SHORTEST and not self._stay_at_bounds:
                self._stay_at_bounds, fraction = True, 1.0
            move, gain = next_step(jacobian, self._space, residuals, self._stay_at_bounds)
            tolerance = len(move) * (_LEAST_GAIN * self._misfit + 2 * roughness**2)
            bounded = jacobian.within(self._space)
            point, reaches_bound = _moved(bounded, move, fraction)
            is_small = gain < tolerance and not (reaches_bound and fraction == 1)
            if not steps_left or (is_precise and (is_small or fraction < _SHORTEST)):
                break
            if is_small:
                continue
            trial = bounded.parameters(point[None])[0]
            at_trial, outcome = self._simulate(trial, draws)
            if outcome @ outcome <= lowest + 3 * roughness * np.sqrt(lowest):
                self._values, simulated, residuals = trial, at_trial, outcome
                lowest = min(lowest, float(outcome @ outcome))
            else:
                fraction /= 2
        shares = jacobian.slopes.shares
        is_noisy = shares.mean() > 2 * self._noise or shares.max() > max(
            _MOSTLY_NOISE, 4 * self._noise
        )
        converged = gain < max(4 * tolerance, self._misfit * max(1, 0.02 * len(residuals)))
        return Refined(self._values, simulated, bool(converged), bool(is_noisy))

    def _slopes(self, residuals: Floats, is_stuck: bool) -> Jacobian:
        """The Jacobian here. It gets any pairs that it needs, unless there is still far to go."""
        jacobian = self._rounds.move_to(self._space, self._values, self._misfit)
        slopes, needed = jacobian.slopes, jacobian.pairs_needed(self._noise, np.mean)
        # The residuals that no move would remove magnify the noise, if the model fits badly.
        left = residuals - slopes.jacobian @ np.linalg.lstsq(slopes.jacobian, residuals)[0]
        self._misfit = max(1.0, float(np.mean(left**2)))
        if jacobian.pairs >= needed:
            return jacobian
        by_noise = self._misfit * (3 * slopes.shares.sum() + len(slopes.shares) * self._noise)
        is_close = is_stuck or next_step(jacobian, self._space, residuals)[1] < by_noise
        return self._rounds.add(needed) if is_close else jacobian

    def _simulate(self, values: Floats, draws: int) -> tuple[Floats, Floats]:
        simulated, moments = self._simulator.means(values[None], draws)[0], self._simulator.moments
        return simulated, moments.whitener @ (simulated - moments.observed)
