"""Excess demand by any grouping of the markets, and in each of them."""

from typing import ClassVar, Literal

from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names
from medmatch_dist.shortage.analyses.context import ShortageContext
from medmatch_dist.shortage.estimation.outcomes import IN_PEOPLE, Excess
from medmatch_dist.shortage.estimation.saved import saved_sample, saved_uncertainty
from medmatch_dist.shortage.likelihood.parameters import Parameters
from medmatch_dist.shortage.model import Model
from medmatch_dist.workflow.analysis import AtParameters, Caption, Findings, Simulation


class Groups(AtParameters):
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
        if model.sections.estimate.method != "likelihood":
            raise InputError("In equilibrium there is no excess demand. Change estimate.method.")
        groups = model.groups(self.by)

        def run(context: ShortageContext) -> Findings:
            result, sample = context.result, saved_sample(model, context.result)
            Parameters.given(context.point, sample, "parameters")
            excess = Excess(
                sample, saved_uncertainty(sample, result, context.point, context.is_estimate)
            )
            figure = {
                "kind": "intervals",
                "table": "",
                "name": "group",
                "estimate": "excess_demand",
                "x_label": "Excess demand",
                "caption": "Excess demand by group, with 95% intervals.",
            }
            totals = excess.totals(groups)
            tables = {"": totals, "markets": excess.markets(model.ids)}
            if sample.scale.is_transformed:  # first, so that it is the one that is printed
                people = {plain: totals[name] for plain, name in IN_PEOPLE.items()}
                tables = {"people": totals.iloc[:, :3].assign(**people)} | tables
                figure |= {"table": "people", "x_label": "Excess demand, in people"}
            found = Findings(tables, [figure])
            lacks_errors = sample.spec.first_stage and "first_stage_covariance" not in result.tables
            if context.is_estimate and lacks_errors:
                found.warnings.append(
                    "This result does not record how its first stage varies with its parameters, "
                    "so these standard errors may be too large. Estimate again to correct them."
                )
            return found

        return Simulation(run)
