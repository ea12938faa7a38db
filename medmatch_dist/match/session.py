"""What a job file or a `Problem` needs in order to estimate the match model and analyse it."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.term_kinds import term_kinds
from medmatch_dist.match.estimators.desirability import with_desirability
from medmatch_dist.match.forecast import analysis_forecast
from medmatch_dist.match.people import of_own_tables
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.analysis import Analysis
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.people import PeopleByRow
from medmatch_dist.workflow.session import Session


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
        self.model.estimator.compile()

    def forecast(self) -> Forecast:
        return self.model.estimator.forecast()

    def analysis_forecast(self, analysis: Analysis) -> Forecast:
        return analysis_forecast(self.model, analysis)

    def people_by_row(self, tables: Mapping[str, pd.DataFrame]) -> PeopleByRow:
        return of_own_tables(self.model.design, tables)

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.add_markets(self.model.estimator.held_markets())

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        model, spec = self.model, self.model.sections.spec
        result = model.estimator.fit(pool, listener)
        kinds = term_kinds(model.design, model.tables, spec)
        result = replace(result, diagnostics=result.diagnostics | kinds)
        return with_desirability(model.estimator, result, pool, listener)
