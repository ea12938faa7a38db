"""A new physician in each location in turn (section 9.1, Figure 14)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses.shared.base import Run
from medmatch_dist.access.analyses.shared.context import AccessContext, ratio
from medmatch_dist.access.analyses.shared.entrant import Entrant, Entries, WithEntrant
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.locations import WithRurality
from medmatch_dist.access.analyses.shared.shares import share_sums, shares
from medmatch_dist.access.data.market import Formula, Market, Variable, variables_of
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_IN_DOLLARS = "revenue", "revenue_stolen", "patients_gained_per_1000_dollars"


def _entries(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    entrant: Entrant,
    full: FullAccess,
    revenue: Formula,
    values: dict[Variable, Floats],
) -> Floats:
    """(rows, 8, places): the `share_sums` of the gain, her panel, her revenue and others' loss."""
    entries, priced = Entries(market, cache, point, entrant), market.changed(values)
    before, old = entries.matches([]), priced.evaluate(revenue)
    new = np.broadcast_to(
        entrant.everywhere(priced).evaluate(revenue), entries.candidates.available.shape
    )
    gains, own_figures = [], []
    for place in range(len(market.places)):
        after = entries.matches([place])
        own, lost = after[:, -1], before - after[:, :-1]
        gains.append(own - lost.sum(axis=1))
        own_figures.append((own.sum(), own @ new[:, place], (lost * old).sum()))
    everyone, in_full = np.zeros(len(before), dtype=np.int64), full.care(market, point, draw)[:, :1]
    sums = share_sums(market, everyone, np.array(gains), in_full)[..., 0]
    return np.hstack([sums, np.tile(np.transpose(own_figures), (len(sums), 1, 1))])


class Entry(OneDefinition, WithEntrant, WithRurality):
    title = "A new physician"
    captions: ClassVar = {
        "": Caption(
            "One new physician in each location. Patients gained had no physician before, and the "
            "rest of her panel is taken from others. Access gained is over her whole market."
        ),
        "errors": Caption("The same, with standard errors and 95% intervals.", True),
    }

    kind: Literal["entry"] = "entry"

    def prepare(self, model: Model) -> Run:
        markets, found, spec = self.chosen(model), Findings(), model.sections.spec
        revenue = _revenue(model, found.notes)
        entrants = self.entrants(model, markets, found, revenue)
        table, full = self.places(model, markets), self.the_full_access(model, markets, found.notes)
        arguments = {
            r.name: (
                entrants[r.year],
                full[r.name],
                revenue,
                model.values_in(r, variables_of(revenue)),
            )
            for r in model.sample.rosters
            if r.name in full
        }

        def run(context: AccessContext) -> Findings:
            sums = np.concatenate(list(context.simulate(_entries, arguments).values()), axis=-1)
            gained, access = sums[:, 0], shares(sums[:, :5], found.notes)
            panel, earned, stolen = sums[:, 5:].swapaxes(0, 1)
            outcomes = {
                "patients_gained": gained,
                "access_gained": access[..., 0],
                "panel": panel,
                "patients_stolen": panel - gained,
            }
            if revenue:
                earned, stolen = spec.revenue_unit * earned, spec.revenue_unit * stolen
                dollars = earned, stolen, 1000 * ratio(gained, earned)
                outcomes |= dict(zip(_IN_DOLLARS, dollars, strict=True))
            found.tables[""] = table.assign(**{name: x[0] for name, x in outcomes.items()})
            found.tables[""]["access_gained_patient_mean"] = access[0, :, 1]
            summaries = {name: context.summary(x) for name, x in outcomes.items()}
            summaries["access_gained"] = context.share_summary(access)
            parts = [
                pd.concat([table.iloc[:, :2].assign(outcome=name), summary], axis=1)
                for name, summary in summaries.items()
            ]
            found.tables["errors"] = pd.concat(parts, ignore_index=True)
            along = "rurality" if "rurality" in table else "patients"
            for y in [
                _IN_DOLLARS[-1] if revenue else "patients_gained",
                *["grant"] * ("grant" in table),
            ]:
                caption = f"{y.replace('_', ' ').capitalize()} against {along}, by location."
                found.figures.append(
                    {"kind": "points", "table": "", "x": along, "y": y, "caption": caption}
                )
            return found

        return run


def _revenue(model: Model, notes: list[str]) -> Formula:
    """0 if there is none that a new pair would have."""
    spec = model.sections.spec
    try:
        revenue = model.variables.number(spec.revenue, "spec.revenue")
    except InputError:
        if "revenue" in spec.model_fields_set or spec.revenue_by_model:
            raise
        revenue = 0.0
    if revenue and all(key.role != "pair" for key in variables_of(revenue)):
        return revenue
    notes.append("There is no revenue for a new pair: see spec.revenue and spec.revenue_by_model.")
    return 0.0
