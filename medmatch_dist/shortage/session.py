"""The shortage model, as jobs and problems drive it."""

from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.shortage.analyses import ANALYSES
from medmatch_dist.shortage.estimation import HELD, estimate
from medmatch_dist.shortage.model import Model
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.session import Session


class ShortageSession(Session[Model]):
    name, kinds = "shortage", ANALYSES
    own_tables = (
        *("standard_errors", "elasticities", "shortage", "totals", "maxima", "likelihood_ratio"),
        *("first_stage", "first_stage_tests", "bootstrap", "replicates"),
    )

    def forecast(self) -> Forecast:
        settings, rows = self.model.sections.estimate, len(self.model.table)
        fits = 2 * settings.starts + 4 * settings.replicates * (
            settings.standard_errors == "bootstrap"
        )
        return Forecast(
            fits * (0.01 + 1.5e-5 * rows), 0, 100 * rows * len(self.model.parameter_names)
        )

    def equip(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.hold({HELD: self.model.study})

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        return estimate(self.model, pool, listener)
