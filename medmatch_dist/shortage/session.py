"""The shortage model, as jobs and problems drive it."""

from collections.abc import Mapping
from dataclasses import replace

from medmatch_dist.errors import InputError
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.shortage.analyses import ANALYSES
from medmatch_dist.shortage.analyses.context import ShortageContext
from medmatch_dist.shortage.estimation.results import HELD, estimate
from medmatch_dist.shortage.estimation.saved import conventions, first_stage_of, with_corrections
from medmatch_dist.shortage.model import Model
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.session import Session


class ShortageSession(Session[Model]):
    name, analyses, context_type = "shortage", ANALYSES, ShortageContext
    own_tables = (
        *("standard_errors", "elasticities", "shortage", "totals", "maxima", "likelihood_ratio"),
        *("first_stage", "first_stage_tests", "bootstrap", "replicates", "rival_maxima"),
        *("first_stage_covariance", "first_stage_replicates"),
    )

    def forecast(self) -> Forecast:
        settings, rows = self.model.sections.estimate, len(self.model.table)
        fits = 2 * settings.starts + 4 * settings.replicates * (
            settings.standard_errors == "bootstrap"
        )
        return Forecast(
            fits * (0.01 + 1.5e-5 * rows), 0, 100 * rows * len(self.model.parameter_names)
        )

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.hold({HELD: self.model.study})

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        return estimate(self.model, pool, listener)

    def given_result(self, given: Mapping[str, float]) -> Result:
        control = self.model.study.sample.control
        if given and control is not None and not any(control.term in name for name in given):
            raise InputError(
                f"parameters: spec.first_stage = true adds demand:{control.term} and "
                f"supply:{control.term}, so give those too. If the values were estimated on "
                'predicted wages, as earlier releases did, set spec.first_stage = "fitted".'
            )
        result = super().given_result(given)
        return replace(result, diagnostics=result.diagnostics | conventions(self.model))

    def check_result(self, result: Result) -> None:
        if result.model == self.name:
            theirs = first_stage_of(result)
            if theirs != conventions(self.model)["first_stage"]:
                value = {"none": "false", "control": "true", "fitted": '"fitted"'}[theirs]
                raise InputError(
                    f"That result has another first stage than this problem. To add to it, set "
                    f'spec.first_stage = {value}. In earlier releases, true meant "fitted".'
                )
            with_corrections(self.model, result)
        super().check_result(result)
