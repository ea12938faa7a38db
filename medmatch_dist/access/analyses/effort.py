"""The cost of waiting, by group of patients (section 8.2)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses.shared.base import (
    EVERYONE,
    Compute,
    Groups,
    OnMarkets,
    PatientGroups,
    by_group,
)
from medmatch_dist.access.analyses.shared.context import AccessContext, ratio
from medmatch_dist.access.analyses.shared.figures import group_bars
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.solver.equilibrium import matches, solve
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_MEASURES = "cost faced", "cost paid", "surplus lost", "share who wait"


def _effort_sums(market: Market, cache: Cache, point: Floats, draw: int, codes: Ints) -> Floats:
    """The numerator and denominator of each of `_MEASURES`, for each group."""
    odds, physician_odds = Sides.of(market, cache).odds(point)
    unmatched = solve(odds, physician_odds, market.patients, market.capacity)
    matched = matches(odds, physician_odds, unmatched)
    # Waiting cuts the number who want a physician down to the number whom she takes.
    wanting, effort = unmatched.patients[:, None] * odds, np.zeros(odds.shape)
    waits = (wanting > matched) & (matched > 0)
    effort[waits] = np.log(wanting[waits] / matched[waits])
    total_odds, with_care = odds.sum(axis=1), matched.sum(axis=1)
    in_reach = market.patients * (total_odds > 0)
    faced = (odds * effort).sum(axis=1) / np.where(total_odds > 0, total_odds, 1.0)
    lost = np.log1p(total_odds) - np.log1p(with_care / unmatched.patients)
    parts = [
        (in_reach * faced, in_reach),
        ((matched * effort).sum(axis=1), with_care),
        (market.patients * lost * waits.any(axis=1), market.patients),
        ((matched * waits).sum(axis=1), with_care),
    ]
    return by_group(codes, np.array(parts))[None]


class Effort(OnMarkets):
    """Measures what waiting costs patients, in units of utility.

    The table `effort` has four measures for each group: the cost faced, the cost paid, the surplus
    lost and the share who wait. With at least two groups, `effort_gaps` divides each group's figure
    by that of all other patients, and subtracts 1. It follows the paper's section 8.2.
    """

    title = "The cost of waiting"
    captions: ClassVar = {
        "": Caption(
            "Patients' effort, in units of utility. The cost faced is at the physician whom a "
            "patient would choose if nobody waited, and the cost paid is at the one whom she has. "
            "Surplus lost is for each patient, and counts those who give up or go elsewhere."
        ),
        "gaps": Caption(
            "How much higher each group's figure is than that of all other patients: 0.1 is 10%."
        ),
    }

    kind: Literal["effort"] = "effort"
    by: PatientGroups = ()

    def prepare(self, model: Model) -> Compute:
        groups = Groups(model, self.chosen_markets(model), self.by)
        arguments = {name: (codes,) for name, codes in groups.codes.items()}

        def table(context: AccessContext, figures: Floats) -> pd.DataFrame:
            parts = {name: context.summary(figures[:, k]) for k, name in enumerate(_MEASURES)}
            return groups.table("measure", parts, in_groups=True)

        def compute(context: AccessContext) -> Findings:
            sums = groups.total(context.simulate(_effort_sums, arguments))
            means = ratio(sums[:, :, 0], sums[:, :, 1])
            findings = Findings({"": table(context, means)})
            if len(groups.frame) > 2:
                others = sums[..., :1] - sums
                gaps = ratio(means, ratio(others[:, :, 0], others[:, :, 1])) - 1
                rows = table(context, gaps)
                findings.tables["gaps"] = rows[rows["group"] != EVERYONE].reset_index(drop=True)
                label, caption = "Units of utility, or a share", "The cost of waiting, by group."
                findings.figures.append(group_bars(label, caption, group="measure"))
            return groups.behind(findings)

        return compute
