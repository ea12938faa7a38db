"""Runs an analysis at the parameters and at draws of them, and turns the results into errors.

An analysis computes each outcome as an array of rows. The first row is at the parameters, and the
next are at their draws. If physicians are drawn at random, further rows leave out one simulation
each: see `jackknife`.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses.shared.jackknife import jackknife_error
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.solver.equilibrium import matches, solve
from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import Table
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.normal import NORMAL_95, normal_draws
from medmatch_dist.workflow.analysis import AnalysisContext

Work = Callable[..., Floats]
"""A function ``work(market, cache, point, draw, *arguments)`` that the workers can import.

`draw` is 0 at the parameters themselves, and numbers their draws from 1. The result has a first
axis of length 1, or the rows of `jackknife.simulation_means`.
"""


class AccessContext(AnalysisContext):
    model: Model

    @property
    def point_count(self) -> int:
        """The number of rows at the parameters and at their draws."""
        return 1 + self.draws if self.is_estimate else 1

    def points(self) -> Floats:
        """The parameters, and below them any draws from their sampling distribution."""
        if self.point_count == 1:
            self.notes.append("The parameters are taken as known, so there are no standard errors.")
            return self.point[None]
        covariance = self.result.covariance.to_numpy()
        if np.isnan(covariance).any():
            self.warnings.append(kinds.USES_UNIDENTIFIED())
        self.notes.append(f"Standard errors are over {self.draws} draws of the parameters.")
        rng = stream(self.model.seed, "parameter draws")
        return np.vstack([self.point, self.point + normal_draws(covariance, self.draws, rng)])

    def simulate(
        self,
        work: Work,
        arguments: Mapping[str, tuple[Any, ...]],
        points: Floats | None = None,
        layout: str = "jackknife rows",
    ) -> dict[str, Floats]:
        """Run `work` at every point in each market that has `arguments`, and return its rows.

        The name of the results' `layout` keys their checkpoints, so that those saved in another one
        are not reused.
        """
        points = self.points() if points is None else points
        tasks = [
            Task(work, name, slot, (point, draw, *own))
            for draw, point in enumerate(points)
            for slot, (name, own) in enumerate(arguments.items())
        ]
        results = self.collect(tasks, "markets", work.__name__, layout, points)
        outcomes = {}
        for slot, name in enumerate(arguments):
            first, *drawn = results[slot :: len(arguments)]
            outcomes[name] = np.concatenate([first[:1], *drawn, first[1:]])
        return outcomes

    def by_site(self, work: Work, arguments: Mapping[str, tuple[Any, ...]]) -> Floats:
        """Run `work` for a map, at the parameters alone, and join the markets on the last axis."""
        results = self.simulate(work, arguments, self.point[None], "by site")
        return np.concatenate([rows[:1] for rows in results.values()], axis=-1)

    def input_tables(self) -> dict[str, Table]:
        tables = self.model.sample.tables
        named = zip(("patients", "physicians", "pairs", "distances"), tables, strict=True)
        return {role: table for role, table in named if table is not None}

    def parameter_draws(self) -> Floats:
        return self.points()[1:]

    def predictions(self, points: Floats) -> pd.DataFrame:
        """The equilibrium matches of each available pair, in every market."""
        results = self.simulate(_available_matches, dict.fromkeys(self.model.markets, ()), points)
        parts = []
        for layout in self.model.sample.layouts:
            types, physicians = np.nonzero(layout.available)
            columns = {
                "draw": np.repeat(np.arange(len(points)), len(types)),
                "market": layout.name,
                "patient_row": np.tile(layout.patient_rows[types], len(points)),
                "physician_row": np.tile(layout.physician_rows[physicians], len(points)),
                "matches": results[layout.name].ravel(),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def summary(self, outcomes: Floats) -> pd.DataFrame:
        """A table of estimates and errors, with a row for each column of `outcomes`."""
        estimate, error = outcomes[0], np.full(outcomes.shape[1], np.nan)
        if self.point_count > 1:
            error = outcomes[1 : self.point_count].std(axis=0, ddof=1)
        interval = {"lower": estimate - NORMAL_95 * error, "upper": estimate + NORMAL_95 * error}
        table = pd.DataFrame({"estimate": estimate, "std_error": error, **interval})
        if len(left_out := outcomes[self.point_count :]):
            table["simulation_error"] = jackknife_error(left_out)
            self.notes.append(_simulation_note(len(left_out), self.point_count > 1))
        return table

    def share_summary(self, outcomes: Floats) -> pd.DataFrame:
        """The `summary` of both averages that `shares` gives, from (rows, outcomes, 2).

        The ratio of sums is the estimate, and the patient mean has columns of its own.
        """
        mean = self.summary(outcomes[..., 1]).drop(columns=["lower", "upper"])
        mean.columns = ["patient_mean", *(f"patient_mean_{name}" for name in mean.columns[1:])]
        return pd.concat([self.summary(outcomes[..., 0]), mean], axis=1)


def _simulation_note(simulations: int, has_draws: bool) -> str:
    if simulations == 1:
        return (
            "Physicians are drawn at random only once, so the simulation error is unknown. Raise "
            "analysis.simulations."
        )
    included = ", which std_error already includes" if has_draws else ""
    return (
        f"Physicians are drawn at random, and figures are means over {simulations} simulations. "
        "simulation_error is the standard deviation of a figure from one seed to another"
        f"{included}. Raise analysis.simulations to reduce it."
    )


def _available_matches(market: Market, cache: Cache, point: Floats, draw: int) -> Floats:
    odds = Sides.of(market, cache).odds(point)
    unmatched = solve(*odds, market.patients, market.capacity)
    return matches(*odds, unmatched)[market.available][None]


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The quotient, or NaN where the denominator is 0."""
    return numerator / np.where(denominator == 0, np.nan, denominator)
