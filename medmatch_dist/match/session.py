"""What a job file or a `Problem` needs in order to estimate the match model and analyse it."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.term_kinds import term_kinds
from medmatch_dist.match.estimators.likelihood.estimator import PriorityEstimator
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    tested_markets,
    warm_up,
)
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start
from medmatch_dist.match.forecast import moments_forecast
from medmatch_dist.match.inference.desirability import with_desirability
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.people import of_own_tables
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, SerialPool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.people import PeopleByRow
from medmatch_dist.workflow.session import Session

_LEAST_SECONDS = 0.02  # that maximum likelihood spends on a market, however small


def held_markets(model: Model) -> dict[str, Market]:
    """The markets that the workers hold, by name: estimated, held out, and for the taste test."""
    design = model.design
    return {m.name: m for m in (*design.markets, *design.held_out, *tested_markets(design))}


class MatchSession(Session[Model]):
    name, analyses, context_type = "match", ANALYSES, MatchContext
    # Later tables, such as "desirability", are not listed: a job may have an analysis of that name,
    # whose table then takes its place.
    own_tables = (
        "ratios",
        "willingness_to_pay",
        "sensitivity",
        "overidentification",
        "first_step",
        "moments",
        "search",
    )

    def compile(self) -> None:
        model = self.model
        if model.design.layout.has_priority:  # its estimate has no kernel
            return
        start = data_start(model.design, model.estimator.variation, model.estimator.space)
        self._simulator(SerialPool(held_markets(model), cache_bytes=0)).means(start[None], 1)
        warm_up(model.design, start)

    def forecast(self) -> Forecast:
        design = self.model.design
        if not design.layout.has_priority:
            return moments_forecast(self.model)
        forecast = self._priority_estimator().forecast()
        return forecast._replace(seconds=forecast.seconds + _LEAST_SECONDS * len(design.markets))

    def people_by_row(self, tables: Mapping[str, pd.DataFrame]) -> PeopleByRow:
        return of_own_tables(self.model.design, tables)

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.add_markets(held_markets(self.model))

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        if self.model.design.layout.has_priority:
            result = self._priority_estimator().estimate(pool, listener)
        else:
            result = self.model.estimator.estimate(self._simulator(pool), listener)
        kinds = term_kinds(self.model.design, self.model.tables, self.model.sections.spec)
        result = replace(result, diagnostics=result.diagnostics | kinds)
        return with_desirability(self.model, result, pool, listener)

    def _priority_estimator(self) -> PriorityEstimator:
        model, sections = self.model, self.model.sections
        space = model.estimator.space
        return PriorityEstimator(model.design, space, sections.spec, sections.estimate)

    def _simulator(self, pool: Pool) -> Simulator:
        return Simulator(self.model.design.markets, self.model.moments, pool, self.model.seed)
