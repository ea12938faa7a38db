"""Climbs of the whole likelihood, with each market's part computed on the workers."""

from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.log_likelihood import Counts, Likelihood, apart
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.solver.equilibrium import Unmatched
from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.ascent import LocalMaximum, LocalSearch, Request, Value, together
from medmatch_dist.runtime.pool import Cache, Pool, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.streams import stream

Wanted = Literal["apart", "gradient", "information"]
_TYPICAL_STEPS = 15  # still to come, for the forecast


def observed(market: Market, cache: Cache) -> Counts:
    return cache.get((market.name, "counts"), lambda: Counts.of(market))


def _evaluate(
    market: Market,
    cache: Cache,
    point: Floats,
    wanted: Wanted,
    warm: Floats,
    replicate: tuple[int, int] | None,
) -> Floats:
    """The value, the gradient, any curvature, and the smaller side's unmatched.

    Those come back as `warm` with the next point. Kept on a worker, they would make the last digits
    depend on where the earlier tasks ran.
    """
    sides, counts = Sides.of(market, cache), observed(market, cache)
    if replicate is not None:
        counts = counts.resampled(stream(replicate[0], "bootstrap", market.name, replicate[1]))
    if wanted == "apart":
        value, gradient, curvature = apart(sides, counts, point)
        return np.concatenate([[value], gradient, curvature.ravel(), warm])
    side, guess = int(len(counts.capacity) <= len(counts.patients)), list(counts[4:])
    guess[side] = warm
    found = Likelihood(sides, counts, point, Unmatched(*guess))
    curvature = found.information if wanted == "information" else np.zeros(0)
    return np.concatenate([[found.value], found.gradient, curvature.ravel(), found.unmatched[side]])


class Search:
    """Its coordinates make a step of 1 change the utilities of matches by about 1.

    Attributes:
        evaluations: Of the whole likelihood, so far.
    """

    def __init__(
        self, markets: Sequence[Market], metric: Floats, pool: Pool, listener: Listener
    ) -> None:
        self._markets, self._pool, self._listener = markets, pool, listener
        scale = np.sqrt(np.diag(metric))
        self._root = cholesky(metric / np.outer(scale, scale)) * scale
        self.basis: Floats = solve_triangular(self._root, np.eye(len(metric)))
        cold = [m.capacity if len(m.capacity) <= len(m.patients) else m.patients for m in markets]
        self._cold, self._cuts = np.concatenate(cold), np.cumsum([0, *map(len, cold)])
        self._saturated = sum(Counts.of(market).saturated for market in markets)
        self.evaluations = 0

    def coordinates(self, parameters: Floats) -> Floats:
        return self._root @ parameters

    def log_likelihood(self, summit: LocalMaximum) -> float:
        return summit.at.value + self._saturated

    def run(
        self,
        stage: str,
        climbs: Sequence[LocalSearch],
        is_apart: bool = False,
        seed: int | None = None,
    ) -> list[LocalMaximum]:
        """With a `seed`, each climb is on its own bootstrap replicate of the counts."""
        warm = dict.fromkeys(range(len(climbs)), self._cold)
        best = [-np.inf]

        def evaluate(requests: dict[int, Request]) -> dict[int, Value]:
            def report(done: int) -> None:
                left = _TYPICAL_STEPS * len(requests) * len(self._markets)
                known = np.isfinite(best[0]) and seed is None and not is_apart
                value = best[0] + self._saturated if known else None
                before = self.evaluations * len(self._markets)
                self._listener(Progress(stage, before + done, left, value, "equilibria"))

            report(0)
            values = self._batch(requests, is_apart, warm, seed, report)
            self.evaluations += len(requests)
            best[0] = max(best[0], *(found.value for found in values.values()))
            return values

        return together(climbs, evaluate)

    def _batch(
        self,
        requests: dict[int, Request],
        is_apart: bool,
        warm: dict[int, Floats],
        seed: int | None,
        report: Callable[[int], None],
    ) -> dict[int, Value]:
        size, cuts, count = len(self.basis), self._cuts, len(self._markets)
        is_curved = any(request.wants_curvature for request in requests.values())
        wanted: Wanted = "apart" if is_apart else "information" if is_curved else "gradient"
        summed = 1 + size + size**2 * is_curved
        points = np.array([self.basis @ request.point for request in requests.values()])
        tasks = [
            Task(
                _evaluate,
                market.name,
                m + count * row * (count == 1),
                (
                    point,
                    wanted,
                    warm[n][cuts[m] : cuts[m + 1]],
                    None if seed is None else (seed, n),
                ),
            )
            for row, (n, point) in enumerate(zip(requests, points, strict=True))
            for m, market in enumerate(self._markets)
        ]

        def add(total: Floats, number: int, values: Floats) -> None:
            row, m = divmod(number, count)
            total[row, :summed] += values[:summed]
            total[row, summed + cuts[m] : summed + cuts[m + 1]] = values[summed:]

        key = wanted, seed, list(requests), points, self.evaluations
        start = np.zeros((len(requests), summed + cuts[-1]))
        values = {}
        for n, row in zip(
            requests, self._pool.accumulate(key, tasks, start, add, report), strict=True
        ):
            warm[n], curvature = row[summed:], row[1 + size : summed]
            if is_curved:
                curvature = self.basis.T @ curvature.reshape(size, size) @ self.basis
            values[n] = Value(float(row[0]), self.basis.T @ row[1 : 1 + size], curvature)
        return values
