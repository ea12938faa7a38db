"""Excess demand by any grouping of the markets, and in each of them."""

from functools import partial
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.context import ShortageContext, require_likelihood
from medmatch_dist.shortage.analyses.maps import excess_map
from medmatch_dist.shortage.estimation.outcomes import IN_PEOPLE
from medmatch_dist.shortage.likelihood.parameters import check_weights
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.people import of_markets, of_named_groups
from medmatch_dist.shortage.warning_kinds import results as kinds
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation
from medmatch_dist.workflow.maps import Coordinates, WithMap


class ExcessByGroup(AtParameters, WithMap):
    """Adds up excess demand over groups of markets.

    It writes the tables `groups` (each group's total, with a 95% interval) and `groups_markets`
    (each market). If the quantity is a log or a rate, `groups_people` has the totals in people.
    With coordinates, it also writes `groups_map`, unless that would repeat the estimate's own map.
    """

    title = "Excess demand by group"
    captions: ClassVar = {
        "": Caption("Totals, with a 95% interval for the true excess demand."),
        "people": Caption("Totals in people, with a 95% interval for the true excess demand."),
        "markets": Caption("Each market.", True),
        "map": Caption("The values on the map.", True),
    }

    kind: Literal["groups"] = "groups"
    by: Names = Field(
        default=(),
        description="The markets' columns to group by. With several, each combination of their "
        "values is a group. The group `all` is always reported.",
    )
    draws: Literal[0] = Field(
        default=0,
        description="This analysis takes no draws of the parameters. Its standard errors come from "
        "the delta method, or from the run's bootstrap.",
    )

    def plan(self, model: Model) -> Simulation:
        require_likelihood(model)
        check_weights(self.parameters, model.setup.sample, "analysis.parameters")
        coordinates = self.coordinates(model.table)
        return Simulation(partial(self._compute, model.groups(self.by), coordinates))

    def _compute(
        self, groups: dict[str, np.ndarray], coordinates: Coordinates, context: ShortageContext
    ) -> Findings:
        findings = _excess_by_group(groups, context)
        repeats_estimate = context.is_estimate and not (self.latitude or self.longitude)
        if not (repeats_estimate and "shortage_map" in context.result.tables):
            mapped = excess_map(context.model, coordinates, findings.tables["markets"])
            findings.tables |= mapped.tables
            findings.people |= mapped.people
            findings.figures += mapped.figures
            findings.notes += mapped.notes
        return findings


def _excess_by_group(groups: dict[str, np.ndarray], context: ShortageContext) -> Findings:
    sample, excess = context.sample, context.excess_demand(context.point, context.is_estimate)
    model = context.model
    totals = model.with_respondents(excess.totals(groups), groups)
    tables = {"": totals, "markets": model.with_respondents(excess.markets(model.ids))}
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
        if "people_p_value" in totals:
            people["p_value"] = totals["people_p_value"]
        in_people = totals[["group", "markets", "in_shortage"]].assign(**people)
        tables = {"people": model.with_respondents(in_people, groups)} | tables
        figure |= {"table": "people", "x_label": "Excess demand, in people"}
    findings = Findings(tables, [figure])
    findings.people = {
        k: of_named_groups(model, t, groups) for k, t in tables.items() if "group" in t
    }
    findings.people["markets"] = of_markets(model, tables["markets"])
    is_recorded = "first_stage_covariance" in context.result.tables
    if context.is_estimate and sample.spec.first_stage and not is_recorded:
        findings.warnings.append(kinds.SAVED_NO_COVARIANCE())
    return findings
