"""The objective that a search minimises.

It is (m(theta) - m)' W (m(theta) - m), where m holds the observed moments and m(theta) the
simulated ones. With W = A'A it is the sum of squares of the *residuals* A (m(theta) - m).

A user's budget can end a search in the middle of any optimizer. So the best point is remembered
here, where every evaluation passes, together with what each stage cost.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.moments.selection import of_some_markets
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.progress import Listener, Progress

_ENOUGH_PROGRAMS, _LEAST_SHARE = 800, 0.25  # in the markets on which a search explores


def residual_noise(draws: int) -> float:
    """Roughly how far a whitened residual jumps between neighbouring points."""
    return 0.5 / np.sqrt(draws)


class BudgetSpent(Exception):
    """The next batch would cost more simulated matches than are left."""


class BestPoint(NamedTuple):
    """Parameters, their objective, and the number of draws behind it."""

    values: Floats
    objective: float
    draws: int


@dataclass
class StageRecord:
    """A row of the search log: the best that a stage reached, and what it cost."""

    stage: str
    draws: int
    objective: float
    simulated_matches: int


class Criterion:
    """Evaluates batches of parameter vectors on the search's fixed draws.

    Attributes:
        best: The best point among those evaluated with the most draws.
        log: One entry for each stage begun.
        spent: The simulated matches that count against the budget.
        explored: The positions of the markets that suffice while the search is far from a minimum.
    """

    def __init__(
        self, simulator: Simulator, start: Floats, budget: float | None, listener: Listener
    ) -> None:
        self.simulator = simulator
        self.budget = np.inf if budget is None else budget
        self.best = BestPoint(start, np.inf, 0)
        self.log: list[StageRecord] = []
        self._listener = listener
        self.spent = self._began = self._expected = self._later = 0
        simulator.on_work = self._report
        self._in_use, markets = simulator, simulator.markets
        share = max(_ENOUGH_PROGRAMS / sum(market.programs for market in markets), _LEAST_SHARE)
        count = min(int(np.ceil(share * len(markets))), len(markets))
        self.explored = ((np.arange(count) + 0.5) * len(markets) / count).astype(int)

    def explore(self, is_exploring: bool) -> None:
        """Evaluate on the `explored` markets alone, or on all of them again."""
        whole, before = self.simulator, self._in_use
        if not is_exploring or len(self.explored) == len(whole.markets):
            self._in_use = whole
        elif before is whole:
            moments = of_some_markets(whole.moments, whole.markets, self.explored)
            markets = [whole.markets[k] for k in self.explored]
            self._in_use = whole.counting(whole.of(markets, moments))
        if self._in_use is not before:
            self.restart(self.best.values)

    def cost(self, evaluations: float, draws: int) -> int:
        """The number of simulated matches that so many evaluations take."""
        return int(evaluations * draws * len(self.simulator.markets))

    def begin(self, stage: str, draws: int, expected: int, later: int) -> None:
        """Start a stage, with forecasts of its cost and of the cost of all that follow it."""
        self.log.append(StageRecord(stage, draws, np.nan, 0))
        self._began, self._expected, self._later = self.simulator.matches, expected, later
        self._report()

    def restart(self, start: Floats) -> None:
        """Forget the best objective so far, which does not hold for other weights or markets."""
        self.best = BestPoint(start, np.inf, 0)

    def differences(self, ahead: Floats, behind: Floats) -> Floats:
        """The difference in the residuals within each pair of points, on a new draw for each."""
        self._spend(2 * len(ahead))
        differences = self._in_use.differences(ahead, behind, f"search {len(self.log)}")
        return differences @ self._in_use.moments.whitener.T

    def residuals(self, points: Floats, draws: int) -> Floats:
        """A row of residuals for each point."""
        self._spend(len(points) * draws)
        residuals = self._in_use.residuals(points, draws)
        values = np.sum(residuals**2, axis=1)
        values = np.where(np.isnan(values), np.inf, values)  # a NaN must not hide the best point
        found = BestPoint(points[values.argmin()], float(values.min()), draws)
        if (-found.draws, found.objective) < (-self.best.draws, self.best.objective):
            self.best = found
        if draws == self.log[-1].draws:
            self.log[-1].objective = float(np.fmin(self.log[-1].objective, found.objective))
        return residuals

    def values(self, points: Floats, draws: int) -> Floats:
        """The objective at each of the points."""
        return np.sum(self.residuals(points, draws) ** 2, axis=1)

    def _spend(self, draws: int) -> None:
        """Count so many draws, or raise `BudgetSpent` rather than overspend."""
        cost = draws * len(self._in_use.markets)
        if self.spent + cost > self.budget:
            raise BudgetSpent
        self.spent += cost

    def _report(self) -> None:
        step, done = self.log[-1], self.simulator.matches
        step.simulated_matches = done - self._began
        left = max(self._expected - step.simulated_matches, self._expected // 10) + self._later
        objective = self.best.objective if self.best.draws else None
        self._listener(Progress(f"{step.stage} at {step.draws} draws", done, left, objective))
