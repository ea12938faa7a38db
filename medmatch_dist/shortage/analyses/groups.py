"""Excess demand by any grouping of the markets, and in each of them."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np

from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.context import ShortageContext, require_likelihood
from medmatch_dist.shortage.estimation.outcomes import IN_PEOPLE
from medmatch_dist.shortage.model import Model
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation


class ExcessByGroup(AtParameters):
    title = "Excess demand by group"
    captions: ClassVar = {
        "": Caption("Totals, with a 95% interval for the true excess demand."),
        "people": Caption("Totals in people, with a 95% interval for the true excess demand."),
        "markets": Caption("Each market.", True),
    }

    kind: Literal["groups"] = "groups"
    by: Names = ()
    draws: Literal[0] = 0

    def plan(self, model: Model) -> Simulation:
        require_likelihood(model)
        return Simulation(partial(_excess_by_group, model.groups(self.by)))


def _excess_by_group(groups: dict[str, np.ndarray], context: ShortageContext) -> Findings:
    sample, excess = context.sample, context.excess_demand(context.point, context.is_estimate)
    totals = excess.totals(groups)
    tables = {"": totals, "markets": excess.markets(context.model.ids)}
    figure = {
        "kind": "intervals",
        "table": "",
        "name": "group",
        "estimate": "excess_demand",
        "x_label": "Excess demand",
        "caption": "Excess demand by group, with 95% intervals.",
    }
    if sample.scale.is_transformed:
        # The table in people goes first, because a run prints the first table of an analysis.
        people = {plain: totals[name] for plain, name in IN_PEOPLE.items()}
        tables = {"people": totals[["group", "markets", "in_shortage"]].assign(**people)} | tables
        figure |= {"table": "people", "x_label": "Excess demand, in people"}
    findings = Findings(tables, [figure])
    is_recorded = "first_stage_covariance" in context.result.tables
    if context.is_estimate and sample.spec.first_stage and not is_recorded:
        findings.warnings.append(
            "This result does not record how its first stage varies with its parameters, "
            "so these standard errors may be too large. Estimate again to correct them."
        )
    return findings
