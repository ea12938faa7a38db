"""Excess demand by any grouping of the markets, and in each of them."""

from typing import ClassVar, Literal

from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names
from medmatch_dist.shortage.likelihood import Likelihood
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.outcomes import Uncertainty, market_table, total_table
from medmatch_dist.shortage.parameters import Parameters
from medmatch_dist.shortage.wages import second_stage
from medmatch_dist.workflow.analysis import AtParameters, Bench, Caption, Findings, Simulation


class Groups(AtParameters):
    title = "Excess demand by group"
    captions: ClassVar = {
        "": Caption("Totals, with a 95% interval for the true excess demand."),
        "markets": Caption("Each market.", True),
    }

    kind: Literal["groups"] = "groups"
    by: Names = ()
    draws: Literal[0] = 0

    def plan(self, model: Model) -> Simulation:
        if model.sections.estimate.method != "likelihood":
            raise InputError("In equilibrium there is no excess demand. Change estimate.method.")
        groups, likelihood = model.groups(self.by), Likelihood(second_stage(model.study.sample))

        def run(bench: Bench) -> Findings:
            Parameters.given(bench.point, likelihood.sample, "parameters")
            known, saved = (
                Uncertainty(bench.point, None, None),
                bench.result.tables.get("replicates"),
            )
            if bench.is_estimate:
                replicates = None if saved is None else saved.to_numpy()
                known = Uncertainty(bench.point, bench.result.covariance.to_numpy(), replicates)
            figure = {
                "kind": "intervals",
                "table": "",
                "name": "group",
                "estimate": "excess_demand",
                "x_label": "Excess demand",
                "caption": "Excess demand by group, with 95% intervals.",
            }
            totals, each = (
                total_table(likelihood, known, groups),
                market_table(likelihood, known, model.ids),
            )
            return Findings({"": totals, "markets": each}, [figure])

        return Simulation(run)
