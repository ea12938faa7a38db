"""The objective as a search sees it: with a budget, a memory of the best point, and a log."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.runtime.progress import Listener, Progress


class BudgetSpent(Exception):
    """The next batch would cost more simulated matches than are left."""


class Candidate(NamedTuple):
    """Parameters and their objective at some number of draws."""

    values: Floats
    objective: float
    draws: int


@dataclass
class Step:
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
    """

    def __init__(
        self, simulator: Simulator, start: Floats, budget: float | None, listener: Listener
    ) -> None:
        self.simulator = simulator
        self.budget = np.inf if budget is None else budget
        self.best = Candidate(start, np.inf, 0)
        self.log: list[Step] = []
        self._listener = listener
        self._began = self._expected = self._later = 0
        simulator.on_work = self._report

    def cost(self, evaluations: float, draws: int) -> int:
        """In simulated matches."""
        return int(evaluations * draws * len(self.simulator.markets))

    def begin(self, stage: str, draws: int, expected: int, later: int) -> None:
        """Start a stage, with forecasts of its cost and of the cost of all that follow it."""
        self.log.append(Step(stage, draws, np.nan, 0))
        self._began, self._expected, self._later = self.simulator.matches, expected, later
        self._report()

    def forget(self) -> None:
        """Keep the best point but not its value, which no longer holds."""
        self.best = Candidate(self.best.values, np.inf, 0)

    def expect_more(self, draws: int) -> None:
        """Add so many draws of every market to the forecast for this stage."""
        self._expected += self.cost(1, draws)

    def residuals(self, points: Floats, draws: int) -> Floats:
        """(points, moments). Raises `BudgetSpent` rather than overspend."""
        if self.simulator.matches + self.cost(len(points), draws) > self.budget:
            raise BudgetSpent
        residuals = self.simulator.residuals(points, draws)
        values = np.sum(residuals**2, axis=1)
        values = np.where(np.isnan(values), np.inf, values)  # a NaN must not hide the best point
        found = Candidate(points[values.argmin()], float(values.min()), draws)
        if (-found.draws, found.objective) < (-self.best.draws, self.best.objective):
            self.best = found
        if draws == self.log[-1].draws:
            self.log[-1].objective = float(np.fmin(self.log[-1].objective, found.objective))
        return residuals

    def values(self, points: Floats, draws: int) -> Floats:
        """(points,): the objective."""
        return np.sum(self.residuals(points, draws) ** 2, axis=1)

    def _report(self) -> None:
        step, done = self.log[-1], self.simulator.matches
        step.simulated_matches = done - self._began
        left = max(self._expected - step.simulated_matches, self._expected // 10) + self._later
        objective = self.best.objective if self.best.draws else None
        self._listener(Progress(f"{step.stage} at {step.draws} draws", done, left, objective))
