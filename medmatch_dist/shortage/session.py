"""The steps of a run that are particular to the shortage model."""

from collections.abc import Mapping
from dataclasses import replace

import pandas as pd

from medmatch_dist.errors import InputError
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.shortage.analyses import ANALYSES
from medmatch_dist.shortage.analyses.context import ShortageContext
from medmatch_dist.shortage.analyses.groups import ExcessByGroup
from medmatch_dist.shortage.analyses.maps import excess_map
from medmatch_dist.shortage.estimation.results import SETUP_NAME, estimate
from medmatch_dist.shortage.estimation.saved import conventions, first_stage_of, with_corrections
from medmatch_dist.shortage.likelihood.parameters import check_weights
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.people import of_own_tables
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast
from medmatch_dist.workflow.people import PeopleByRow
from medmatch_dist.workflow.session import Session


class ShortageSession(Session[Model]):
    name, analyses, context_type = "shortage", ANALYSES, ShortageContext
    own_tables = (
        *("standard_errors", "elasticities", "shortage", "totals", "maxima", "likelihood_ratio"),
        *("first_stage", "first_stage_tests", "bootstrap", "replicates", "rival_maxima"),
        *("first_stage_covariance", "first_stage_replicates", "correlation_test", "shortage_map"),
    )

    def forecast(self) -> Forecast:
        settings, rows = self.model.sections.estimate, len(self.model.table)
        fits = 2 * settings.starts  # each start is used with and without the indicators
        if self.model.sections.spec.correlated_errors:
            fits += settings.starts  # and with independent errors
        replicates = settings.replicates * (settings.standard_errors == "bootstrap")
        terms = len(self.model.parameter_names)
        fit = 0.01 + rows * (1.5e-5 + 1.5e-9 * terms**2)
        held = (TASK_BYTES + 8 * terms) * replicates
        return Forecast((fits + 4 * replicates) * fit, held, 100 * rows * terms)

    def people_by_row(self, tables: Mapping[str, pd.DataFrame]) -> PeopleByRow:
        return of_own_tables(self.model, tables)

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.add_markets({SETUP_NAME: self.model.setup})

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        result, model = estimate(self.model, pool, listener), self.model
        if "shortage" not in result.tables:
            return result
        # The map is the one that the analysis `groups` would draw without any keys.
        coordinates = ExcessByGroup().coordinates(model.table)
        found = excess_map(model, coordinates, result.tables["shortage"])
        tables = result.tables | {f"shortage_{name}": t for name, t in found.tables.items()}
        return replace(result, tables=tables, notes=[*result.notes, *found.notes])

    def given_result(self, given: Mapping[str, float]) -> Result:
        control = self.model.setup.sample.control
        if given and control is not None and not any(control.term in name for name in given):
            raise InputError(
                f"parameters: spec.first_stage = true adds demand:{control.term} and "
                f"supply:{control.term}, so give those too. If the values were estimated on "
                'predicted wages, as earlier releases did, set spec.first_stage = "fitted".'
            )
        result = super().given_result(given)
        check_weights(given, self.model.setup.sample, "parameters")
        return replace(result, diagnostics=result.diagnostics | conventions(self.model))

    def check_result(self, result: Result) -> None:
        if result.model == self.name:
            kind = first_stage_of(result)
            if kind != conventions(self.model)["first_stage"]:
                value = {"none": "false", "control": "true", "fitted": '"fitted"'}[kind]
                raise InputError(
                    f"That result has another first stage than this problem. To add to it, set "
                    f'spec.first_stage = {value}. In earlier releases, true meant "fitted".'
                )
            with_corrections(self.model, result)  # refuses estimates that are known to be wrong
        super().check_result(result)
