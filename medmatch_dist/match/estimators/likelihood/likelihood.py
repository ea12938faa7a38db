"""The log likelihood of all markets. Each market's part is a task for a worker.

A *point* here holds the coefficients of `choices.py`, each times the spread of its term, and last
the effects' standard deviation, encoded as in `inference/spreads.py`. Near zero that coordinate
follows the variance, in which the likelihood has a slope, so zero does not trap a search.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.order import reversed_order
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.estimators.likelihood.logit import Logit
from medmatch_dist.match.inference.spreads import KNEE, decoded_sd
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.parameters import IDIOSYNCRATIC, LARGEST_EFFECT
from medmatch_dist.runtime.pool import Cache, Pool, Task

GUMBEL_SD = np.pi / np.sqrt(6)


@dataclass(frozen=True, eq=False)
class Encoding:
    """Converts between parameter vectors and points.

    Attributes:
        space: The model's, with the tastes fixed at `GUMBEL_SD` and the effects' spread bounded.
        used: Which parameters a point has, which is all but the tastes' spread.
    """

    space: ParameterSpace
    used: Flags

    @classmethod
    def of(cls, space: ParameterSpace) -> Self:
        is_idiosyncratic = space.blocks.flags("idiosyncratic_sd")
        lower, upper = (
            np.where(is_idiosyncratic, GUMBEL_SD, end) for end in (space.lower, space.upper)
        )
        if np.isinf(upper[-1]):
            upper[-1] = np.nanmax([LARGEST_EFFECT, 2 * lower[-1], 2 * space.start[-1]])
        return cls(replace(space, lower=lower, upper=upper), ~is_idiosyncratic)

    @property
    def unit(self) -> Floats:
        """The spread of each coefficient's term."""
        return self.space.unit[self.used][:-1]

    @property
    def metric(self) -> Floats:
        return self.space.metric[np.ix_(self.used, self.used)]

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.point(self.space.lower), self.point(self.space.upper)

    def point(self, values: Floats) -> Floats:
        return np.append(values[self.used][:-1] * self.unit, np.hypot(values[-1], KNEE) - KNEE)

    def values(self, point: Floats) -> Floats:
        """Return the parameter vector. One that is at or beyond a bound is put exactly on it."""
        space, (lower, upper) = self.space, self.bounds
        inside = np.append(point[:-1] / self.unit, decoded_sd(point[-1]))
        ends = [space.lower[self.used], space.upper[self.used]]
        values = np.full(len(self.used), GUMBEL_SD)
        values[self.used] = np.select([point <= lower, point >= upper], ends, inside)
        return values

    def check_unit(self, values: Floats) -> None:
        """Refuse a user's parameters if they are not in the likelihood's unit of utility."""
        if abs((given := values[~self.used][0]) - GUMBEL_SD) > 0.005:
            raise InputError(
                f"{IDIOSYNCRATIC} is {given:g}, but the likelihood of spec.priority has it at "
                f"{GUMBEL_SD:.4f}. Give that value, and rescale the other parameters with it."
            )

    def natural(self, point: Floats) -> tuple[Floats, float]:
        """Return the coefficients and the effects' variance."""
        return point[:-1] / self.unit, float(decoded_sd(point[-1]) ** 2)

    def slopes(self, point: Floats) -> Floats:
        """Return the derivative of each entry of `natural` in its own coordinate."""
        return np.append(1 / self.unit, 2 * (point[-1] + KNEE))


class Evaluation(NamedTuple):
    """The log likelihood at a point, with derivatives in the point's coordinates.

    Attributes:
        information: `Laplace.information`, or zeros if it was not asked for.
        effects: Each market's `Laplace.effects`, from which a nearby evaluation starts.
        mean_effects: The posterior means of each market's effects.
        isolation: The sum of the markets' `Laplace.isolation`.
    """

    point: Floats
    value: float
    gradient: Floats
    information: Floats
    effects: list[Floats]
    mean_effects: list[Floats]
    isolation: float


class _Request(NamedTuple):
    """What a worker needs beside the market. `variance` is None for a model without effects."""

    coefficients: Floats
    variance: float | None
    is_reversed: bool
    wants_information: bool
    first_stage_error: Floats | None


class Likelihood:
    """Evaluates the log likelihood on a pool of workers, and adds up the markets in a fixed order.

    Args:
        is_reversed: Whether to take the order of choice backwards.
        on_work: Called after each batch, with the number of points in it.
    """

    def __init__(
        self,
        markets: Sequence[Market],
        encoding: Encoding,
        pool: Pool,
        on_work: Callable[[int], None] = lambda _: None,
        is_reversed: bool = False,
    ) -> None:
        self.markets, self.encoding = markets, encoding
        self._pool, self._on_work, self._is_reversed = pool, on_work, is_reversed

    def evaluate(
        self,
        points: Floats,
        near: Evaluation | None = None,
        *,
        has_effects: bool = True,
        wants_information: bool = False,
        first_stage_errors: Floats | None = None,
    ) -> list[Evaluation]:
        """Evaluate each row of `points`.

        Args:
            near: An evaluation close by, which saves time.
            has_effects: If false, this is the plain logit, with no derivative in the variance.
            first_stage_errors: For each point, a change in the first stage's coefficients.
        """
        markets = self.markets
        tasks: list[Task] = []
        starts = near.effects if near else [np.zeros(np.count_nonzero(m.capacity)) for m in markets]
        for row, point in enumerate(points):
            coefficients, variance = self.encoding.natural(point)
            request = _Request(
                coefficients,
                variance if has_effects else None,
                self._is_reversed,
                wants_information,
                None if first_stage_errors is None else first_stage_errors[row],
            )
            for market, start in zip(markets, starts, strict=True):
                size = market.residents * market.programs
                tasks.append(Task(_evaluate, market.name, len(tasks), (request, start), size))
        kind = f"likelihood, effects {has_effects}, information {wants_information}"
        key = kind, self._is_reversed, points, first_stage_errors, *starts
        answers = self._pool.collect(key, tasks, lambda _: self._on_work(0))
        self._on_work(len(points))
        return [
            self._total(point, answers[row * len(markets) : (row + 1) * len(markets)])
            for row, point in enumerate(points)
        ]

    def _total(self, point: Floats, answers: Sequence[Floats]) -> Evaluation:
        size, slopes = len(point), self.encoding.slopes(point)
        shared = 2 + size + size**2
        total = np.sum([answer[:shared] for answer in answers], axis=0)
        effects, means = zip(*(answer[shared:].reshape(2, -1) for answer in answers), strict=True)
        return Evaluation(
            point,
            float(total[0]),
            slopes * total[2 : 2 + size],
            np.outer(slopes, slopes) * total[2 + size :].reshape(size, size),
            list(effects),
            list(means),
            float(total[1]),
        )


def with_first_stage_error(market: Market, error: Floats) -> Market:
    """Return the market with the control that this change in the first stage would give."""
    assert market.control is not None
    values = market.program_values.copy()
    values[-1] -= market.control.regressors @ error
    return replace(market, program_values=values)


def _evaluate(market: Market, cache: Cache, request: _Request, start: Floats) -> Floats:
    """Return the value, isolation, gradient, information, effects and their means, end to end."""
    if request.is_reversed:
        market = reversed_order(market)
    if request.first_stage_error is not None:
        market = with_first_stage_error(market, request.first_stage_error)
    choices = Choices(market)
    found: Logit | Laplace
    if request.variance is None:
        found = Logit(choices, request.coefficients)
        isolation, by_program = 0.0, [np.zeros(len(start))] * 2
    else:
        found = Laplace(choices, request.coefficients, request.variance, start)
        isolation, by_program = found.isolation, [found.effects, found.means()]
    gradient = found.gradient()
    information: Floats = np.zeros(len(gradient) ** 2)
    if request.wants_information:
        information = found.information().ravel()
    return np.concatenate([[found.value, isolation], gradient, information, *by_program])
