"""Where an analysis runs: at the parameters, and at draws of them."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.dependence import NORMAL_95, normal_draws
from medmatch_dist.workflow import analysis

Work = Callable[..., Floats]
"""``work(market, cache, point, draw, *arguments)``, importable. Draw 0 is the point itself."""


class Bench(analysis.Bench):
    model: Model

    def points(self) -> Floats:
        """The parameters, and below them any draws from their sampling distribution."""
        if not (self.is_estimate and self.draws):
            self.notes.append("The parameters are taken as known, so there are no standard errors.")
            return self.point[None]
        covariance = self.result.covariance.to_numpy()
        if np.isnan(covariance).any():
            self.warnings.append(
                "Some parameters are not identified. They are held at arbitrary values, on which "
                "these figures may depend. Remove those terms."
            )
        self.notes.append(f"Standard errors are over {self.draws} draws of the parameters.")
        rng = stream(self.model.seed, "parameter draws")
        return np.vstack([self.point, self.point + normal_draws(covariance, self.draws, rng)])

    def simulate(
        self, work: Work, arguments: Mapping[str, tuple[Any, ...]], points: Floats | None = None
    ) -> dict[str, Floats]:
        """For each market that has `arguments`, the outcomes with a first axis of `points`."""
        points = self.points() if points is None else points
        tasks = [
            Task(_one_draw, name, slot, (work, point, draw, *own))
            for draw, point in enumerate(points)
            for slot, (name, own) in enumerate(arguments.items())
        ]
        found = self.collect(tasks, "markets", work.__name__, points)
        return {name: np.array(found[k :: len(arguments)]) for k, name in enumerate(arguments)}


def _one_draw(market: Market, cache: Cache, work: Work, *arguments: Any) -> Floats:
    return work(market, cache, *arguments)


def summary(outcomes: Floats) -> pd.DataFrame:
    """A row for each outcome, from (points, outcomes)."""
    estimate, error = outcomes[0], np.full(outcomes.shape[1], np.nan)
    if len(outcomes) > 2:
        error = outcomes[1:].std(axis=0, ddof=1)
    ends = {"lower": estimate - NORMAL_95 * error, "upper": estimate + NORMAL_95 * error}
    return pd.DataFrame({"estimate": estimate, "std_error": error, **ends})


def ratio(above: Floats, below: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    return above / np.where(below == 0, np.nan, below)
