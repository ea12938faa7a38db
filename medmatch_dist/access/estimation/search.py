"""Local searches of the whole likelihood, with each market's part computed on the workers."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.log_likelihood import (
    Counts,
    Likelihood,
    likelihood_without_waiting,
)
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.solver.equilibrium import Unmatched
from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.ascent import LocalMaximum, LocalSearch, Request, Value, together
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.streams import stream

# What a task computes: `likelihood_without_waiting` ("apart"), or the likelihood with its gradient
# alone or also its information. These words are part of the keys of saved checkpoints.
_Wanted = Literal["apart", "gradient", "information"]
_TYPICAL_STEPS = 15  # the steps that an unfinished search is assumed to need, in progress reports


def _smaller_margin(market: Market) -> Floats:
    return market.capacity if len(market.capacity) <= len(market.patients) else market.patients


def _evaluate_market(
    market: Market,
    cache: Cache,
    point: Floats,
    wanted: _Wanted,
    guess: Floats,
    seed: int | None,
    replicate: int,
) -> Floats:
    """One market's value, gradient, any curvature, and its smaller side's unmatched, in one array.

    The driver sends those unmatched back as the `guess` for the search's next point. If a worker
    kept them, the last digits would depend on where the earlier tasks ran. With a `seed`, the
    counts are those of a bootstrap replicate.
    """
    sides, counts = Sides.of(market, cache), Counts.of(market, cache)
    if seed is not None:
        counts = counts.resampled(stream(seed, "bootstrap", market.name, replicate))
    if wanted == "apart":
        value, gradient, curvature = likelihood_without_waiting(sides, counts, point)
        return np.concatenate([[value], gradient, curvature.ravel(), guess])
    if len(counts.capacity) <= len(counts.patients):
        likelihood = Likelihood(sides, counts, point, Unmatched(counts.patients, guess))
        next_guess = likelihood.unmatched.places
    else:
        likelihood = Likelihood(sides, counts, point, Unmatched(guess, counts.capacity))
        next_guess = likelihood.unmatched.patients
    curvature = likelihood.information if wanted == "information" else np.zeros(0)
    return np.concatenate([[likelihood.value], likelihood.gradient, curvature.ravel(), next_guess])


@dataclass(eq=False)
class _Stage:
    """The settings and state of one call of `Maximiser.maximise`.

    Attributes:
        guesses: For each search begun, all markets' unmatched at its last point, in one array.
        best: The highest value so far.
    """

    name: str
    without_waiting: bool
    bootstrap_seed: int | None
    guesses: dict[int, Floats] = field(default_factory=dict)
    best: float = -np.inf

    @property
    def is_real_likelihood(self) -> bool:
        return self.bootstrap_seed is None and not self.without_waiting


class Maximiser:
    """Runs local searches on the likelihood of some markets.

    The searches work in coordinates in which a step of length 1 changes the utilities of matches
    by about 1, whatever the units of the data. `metric` defines them: see `utility_metric`.

    A search that starts where an earlier one stopped takes over its value and its equilibria.

    Attributes:
        basis: The parameters are ``basis @ coordinates``.
        evaluations: The number of evaluations of the whole likelihood so far.
    """

    def __init__(
        self, markets: Sequence[Market], metric: Floats, pool: Pool, listener: Listener
    ) -> None:
        self._markets, self.pool, self.listener = markets, pool, listener
        scale = np.sqrt(np.diag(metric))
        self._root = cholesky(metric / np.outer(scale, scale)) * scale
        self.basis: Floats = solve_triangular(self._root, np.eye(len(metric)))
        margins = [_smaller_margin(market) for market in markets]
        self._first_guess = np.concatenate(margins)
        self._offsets = np.cumsum([0, *map(len, margins)])  # of each market within a guess
        self._saturated = sum(Counts.of(market).saturated for market in markets)
        self._ends: dict[bytes, tuple[Value, Floats]] = {}  # by the point where a search stopped
        self.evaluations = 0

    def coordinates(self, parameters: Floats) -> Floats:
        return self._root @ parameters

    def log_likelihood(self, maximum: LocalMaximum) -> float:
        """The full log likelihood, with the constant that `Likelihood.value` leaves out."""
        return maximum.at.value + self._saturated

    def maximise(
        self,
        stage_name: str,
        searches: Sequence[LocalSearch],
        *,
        without_waiting: bool = False,
        bootstrap_seed: int | None = None,
    ) -> list[LocalMaximum]:
        """Run the searches side by side, and return where each one stops.

        Args:
            stage_name: What progress reports call this work.
            without_waiting: Maximise `likelihood_without_waiting` instead.
            bootstrap_seed: Give each search its own bootstrap replicate of the counts.
        """
        stage = _Stage(stage_name, without_waiting, bootstrap_seed)
        maxima = together(searches, lambda requests: self._answer(stage, requests))
        for number, maximum in enumerate(maxima):
            if stage.is_real_likelihood and maximum.at.is_finite:
                self._ends[maximum.point.tobytes()] = maximum.at, stage.guesses[number]
        return maxima

    def _answer(self, stage: _Stage, requests: dict[int, Request]) -> dict[int, Value]:
        """The value for each request. It is computed, unless an earlier search stopped there."""
        known = {}
        for number, (point, wants_curvature) in requests.items():
            if number not in stage.guesses:
                fresh = None, self._first_guess
                at, stage.guesses[number] = self._ends.get(point.tobytes(), fresh)
                # The curvature with which BFGS stops is that of its start, so none is reused.
                if at is not None and stage.is_real_likelihood and not wants_curvature:
                    known[number], stage.best = at, max(stage.best, at.value)
        others = {number: request for number, request in requests.items() if number not in known}
        return known | (self._evaluate(stage, others) if others else {})

    def _evaluate(self, stage: _Stage, requests: dict[int, Request]) -> dict[int, Value]:
        """The likelihood at each search's next point, summed over the markets."""
        size, offsets, markets = len(self.basis), self._offsets, len(self._markets)
        wants_curvature = any(request.wants_curvature for request in requests.values())
        wanted: _Wanted = "information" if wants_curvature else "gradient"
        if stage.without_waiting:
            wanted = "apart"
        points = np.array([self.basis @ request.point for request in requests.values()])
        tasks = []
        for row, (number, point) in enumerate(zip(requests, points, strict=True)):
            for m, market in enumerate(self._markets):
                guess = stage.guesses[number][offsets[m] : offsets[m + 1]]
                arguments = point, wanted, guess, stage.bootstrap_seed, number
                # The workers share out the markets or, if there is only one, the searches.
                slot = m if markets > 1 else row
                tasks.append(Task(_evaluate_market, market.name, slot, arguments))

        # A search's row of totals has the sums over markets, and then every market's next guess.
        summed = 1 + size + (size**2 if wants_curvature else 0)

        def add(totals: Floats, task: int, result: Floats) -> None:
            row, m = divmod(task, markets)
            totals[row, :summed] += result[:summed]
            totals[row, summed + offsets[m] : summed + offsets[m + 1]] = result[summed:]

        def report(done: int) -> None:
            self._report(stage, done, len(tasks))

        report(0)
        key = wanted, stage.bootstrap_seed, list(requests), points, self.evaluations
        zeros = np.zeros((len(requests), summed + offsets[-1]))
        totals = self.pool.accumulate(key, tasks, zeros, add, report)

        values = {}
        for number, total in zip(requests, totals, strict=True):
            gradient, curvature = total[1 : 1 + size], total[1 + size : summed]
            if wants_curvature:
                curvature = self.basis.T @ curvature.reshape(size, size) @ self.basis
            values[number] = Value(float(total[0]), self.basis.T @ gradient, curvature)
            stage.guesses[number] = total[summed:].copy()
            stage.best = max(stage.best, values[number].value)
        self.evaluations += len(requests)
        return values

    def _report(self, stage: _Stage, done: int, tasks: int) -> None:
        best = None
        if stage.is_real_likelihood and np.isfinite(stage.best):
            best = stage.best + self._saturated
        done += self.evaluations * len(self._markets)
        self.listener(Progress(stage.name, done, _TYPICAL_STEPS * tasks, best, "equilibria"))
