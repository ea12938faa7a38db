"""The steps of a run that are particular to the access model."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses import ANALYSES
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.estimation.estimator import estimate
from medmatch_dist.access.estimation.payment_stage import cross_validation, estimate_tastes
from medmatch_dist.access.forecast import analysis_forecast, estimate_forecast
from medmatch_dist.access.likelihood.pairs_kernel import compile_pairs
from medmatch_dist.access.likelihood.terms_kernel import compile_terms
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import of_own_tables
from medmatch_dist.access.solver.equilibrium import equilibrium
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.analysis import Analysis, Findings
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.people import PeopleByRow
from medmatch_dist.workflow.session import Session


class AccessSession(Session[Model]):
    name, analyses, context_type = "access", ANALYSES, AccessContext
    own_tables = (
        "search",
        "rival_maxima",
        "standard_errors",
        "waiting",
        "payment_choice",
        "payment_penalties",
        "payment_tastes",
    )

    def compile(self) -> None:
        equilibrium(np.zeros((2, 2)), np.zeros((2, 2)), np.ones(2), np.ones(2))
        compile_terms()
        compile_pairs()

    def forecast(self) -> Forecast:
        return estimate_forecast(self.model)

    def analysis_forecast(self, analysis: Analysis) -> Forecast:
        return analysis_forecast(self.model, analysis)

    def people_by_row(self, tables: Mapping[str, pd.DataFrame]) -> PeopleByRow:
        return of_own_tables(self.model, tables)

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        """Run any payment stage, whose tastes the markets need, and then send them to the workers.

        The cross-validation is not repeated if an earlier `result` holds its table.
        """
        self._payment_findings = Findings()
        if self.model.payment is not None:
            validation = Findings({} if result is None else result.tables)
            if "payment_penalties" not in validation.tables:
                validation = cross_validation(self.model, pool, listener)
            self._payment_findings = estimate_tastes(
                self.model, validation.tables["payment_penalties"]
            )
            self._payment_findings.notes += validation.notes
            self._payment_findings.warnings += validation.warnings
        pool.add_markets(self.model.markets)

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        result, payment = estimate(self.model, pool, listener), self._payment_findings
        return replace(
            result,
            tables=result.tables | payment.tables,
            warnings=[*result.warnings, *payment.warnings],
            notes=[*payment.notes, *result.notes],
        )
