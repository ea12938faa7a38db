"""The access model, as jobs and problems drive it."""

from dataclasses import replace

import numpy as np

from medmatch_dist.access.analyses import ANALYSES
from medmatch_dist.access.analyses.bench import Bench
from medmatch_dist.access.equilibrium import equilibrium
from medmatch_dist.access.estimation import estimate
from medmatch_dist.access.model import Model
from medmatch_dist.access.payment import adopt_tastes, cross_validation
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.analysis import Findings
from medmatch_dist.workflow.session import Session


class AccessSession(Session[Model]):
    name, kinds, bench = "access", ANALYSES, Bench
    own_tables = (
        "search",
        "standard_errors",
        "waiting",
        "payment_choice",
        "payment_penalties",
        "payment_tastes",
    )

    def compile(self) -> None:
        equilibrium(np.zeros((2, 2)), np.zeros((2, 2)), np.ones(2), np.ones(2))

    def equip(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        self._payment = Findings()
        if self.model.payment is not None:
            validation = None if result is None else result.tables.get("payment_penalties")
            if validation is None:
                validation = cross_validation(self.model, pool, listener)
            self._payment = adopt_tastes(self.model, validation)
        pool.hold(self.model.markets)

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        result, payment = estimate(self.model, pool, listener), self._payment
        return replace(
            result,
            tables=result.tables | payment.tables,
            warnings=[*result.warnings, *payment.warnings],
            notes=[*payment.notes, *result.notes],
        )
