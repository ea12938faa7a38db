"""How matches respond to revenue (section 7.3)."""

from typing import ClassVar, Literal

import numpy as np

from medmatch_dist.access.analyses.shared.base import (
    Compute,
    Groups,
    OnMarkets,
    PatientGroups,
    by_group,
)
from medmatch_dist.access.analyses.shared.context import AccessContext, ratio
from medmatch_dist.access.data.market import Market, Variable, variables_of, variables_read
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.solver.equilibrium import matches, solve
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_STEP = 1e-4  # in the log of revenue


def _responses(
    market: Market, cache: Cache, point: Floats, draw: int, codes: Ints, revenue: list[Variable]
) -> Floats:
    """The numerator and denominator of both elasticities for each group, by central differences.

    A physician's choice is a logit, so with efforts held fixed its elasticity is the derivative of
    her utility in log revenue, times 1 less the pair's share of her capacity.
    """
    patient_odds, physician_odds = Sides.of(market, cache).odds(point)
    unmatched = solve(patient_odds, physician_odds, market.patients, market.capacity)
    now, utilities, totals = matches(patient_odds, physician_odds, unmatched), [], []
    for factor in np.exp([-_STEP, _STEP]):
        sides = Sides.of(market.with_values({key: factor * market.values[key] for key in revenue}))
        utilities.append(sides.utilities(point)[1])
        odds = sides.physician.odds(utilities[-1])
        moved = solve(patient_odds, odds, market.patients, market.capacity, unmatched)
        totals.append(matches(patient_odds, odds, moved).sum(axis=1))
    choice = (utilities[1] - utilities[0]) / (2 * _STEP) * (1 - now / market.capacity)
    parts = [
        ((market.matches * choice).sum(axis=1), market.matches.sum(axis=1)),
        ((totals[1] - totals[0]) / (2 * _STEP), now.sum(axis=1)),
    ]
    return by_group(codes, np.array(parts))[None]


class Elasticity(OnMarkets):
    """Measures how physicians' choices, and the number of matches, respond to revenue.

    The table `elasticity` has two elasticities. `choice` is that of the patients of one type whom a
    physician would take, when that pair's revenue rises and waiting is held fixed. `equilibrium` is
    that of matches, when all revenue rises. It follows the paper's section 7.3.
    """

    title = "Revenue elasticities"
    captions: ClassVar = {
        "": Caption(
            "Choice: of the patients of one type whom a physician would take, when that pair's "
            "revenue rises and efforts stay. Equilibrium: of matches, when all revenue rises."
        ),
    }

    kind: Literal["elasticity"] = "elasticity"
    by: PatientGroups = ()

    def prepare(self, model: Model) -> Compute:
        markets, name = self.chosen_markets(model), model.sections.spec.revenue
        amounts = variables_of(model.variables.number(name, "spec.revenue"))
        revenue = [
            key
            for key in variables_read(markets[0].regressors[1])
            if key in amounts and not key.is_label
        ]
        if not revenue:
            raise InputError(f"spec.physician_utility lacks {name!r}. Add it, or set spec.revenue.")
        groups = Groups(model, markets, self.by)
        arguments = {key: (codes, revenue) for key, codes in groups.codes.items()}

        def compute(context: AccessContext) -> Findings:
            sums = groups.total(context.simulate(_responses, arguments))
            choice, equilibrium = ratio(sums[:, :, 0], sums[:, :, 1]).swapaxes(0, 1)
            parts = {"choice": context.summary(choice), "equilibrium": context.summary(equilibrium)}
            findings = Findings({"": groups.table("elasticity", parts)})
            # The elasticity of choice is a mean over the observed matches.
            findings.people[""] = [groups.patients.with_physician(groups.members(groups.frame))]
            return groups.behind(findings)

        return compute
