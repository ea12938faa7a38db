"""A new physician in each location in turn (section 9.1, Figure 14)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Compute
from medmatch_dist.access.analyses.shared.context import AccessContext, ratio
from medmatch_dist.access.analyses.shared.entrant import Entrant, MarketWithEntrants, WithEntrant
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.locations import WithRurality
from medmatch_dist.access.analyses.shared.shares import share_sums, shares
from medmatch_dist.access.analyses.shared.sites import WithSites
from medmatch_dist.access.analyses.shared.smoothing import local_linear
from medmatch_dist.access.data.market import Expression, Market, Variable, variables_of
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import Patients
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.small_cells import SmallCells

_IN_DOLLARS = "revenue", "revenue_stolen", "patients_gained_per_1000_dollars"
_CURVE_POINTS = 50
_FEWEST_FOR_CURVE = 6  # locations


def _entry_effects(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    entrant: Entrant,
    full: FullAccess,
    revenue: Expression,
    values: dict[Variable, Floats],
) -> Floats:
    """The effects of one entrant in each location in turn, as (rows, 8, locations).

    The eight are the five `share_sums` of the patients gained, then her panel, her revenue, and the
    revenue that other physicians lose.
    """
    entry_market = MarketWithEntrants(market, cache, point, entrant)
    priced = market.with_values(values)
    before, incumbent_revenue = entry_market.matches([]), priced.evaluate(revenue)
    entrant_revenue = np.broadcast_to(
        entrant.in_every_location(priced).evaluate(revenue), entry_market.candidates.available.shape
    )
    gains, entrant_figures = [], []
    for location in range(len(market.locations)):
        after = entry_market.matches([location])
        entrant_matches, lost = after[:, -1], before - after[:, :-1]
        gains.append(entrant_matches - lost.sum(axis=1))
        entrant_figures.append(
            (
                entrant_matches.sum(),
                entrant_matches @ entrant_revenue[:, location],
                (lost * incumbent_revenue).sum(),
            )
        )
    everyone, in_full = np.zeros(len(before), dtype=np.int64), full.care(market, point, draw)[:, :1]
    sums = share_sums(market, everyone, np.array(gains), in_full)[..., 0]
    return np.hstack([sums, np.tile(np.transpose(entrant_figures), (len(sums), 1, 1))])


class Entry(OneDefinition, WithEntrant, WithRurality, WithSites):
    """Adds one new physician to each location in turn, and solves the market again.

    The table `entry` has the patients whom she brings into care, her revenue, and the patients and
    revenue that she takes from other physicians. `entry_errors` has their standard errors. With
    `rurality`, `entry_curve` has the patients gained for each 1,000 dollars of her revenue,
    smoothed over locations. With coordinates, it also writes `entry_map`. It follows the paper's
    section 9.1 and Figure 14.
    """

    title = "A new physician"
    captions: ClassVar = {
        "": Caption(
            "One new physician in each location. Patients gained had no physician before, and the "
            "rest of her panel is taken from others. Access gained is over her whole market."
        ),
        "errors": Caption("The same, with standard errors and 95% intervals.", True),
        "curve": Caption(
            "A local linear regression on rurality of the patients gained, for each $1,000 of "
            "revenue if that is known. Its interval is for the error in the parameters, and not "
            "for the scatter of the locations.",
            True,
            SmallCells(smooth=True),
        ),
        "map": Caption("The patients gained, with each location's position.", True),
    }

    kind: Literal["entry"] = "entry"
    span: float = Field(
        default=0.75,
        gt=0,
        le=1,
        description="The share of the locations that enter each local regression of the smoothed "
        "curve. A larger share gives a smoother curve.",
    )

    def prepare(self, model: Model) -> Compute:
        markets, findings, spec = self.chosen_markets(model), Findings(), model.sections.spec
        revenue = _revenue(model, findings.notes)
        entrants = self.entrants(model, markets, findings, revenue)
        table = self.location_table(model, markets)
        full = self.chosen_full_access(model, markets, findings.notes)
        arguments = {
            r.name: (
                entrants[r.year],
                full[r.name],
                revenue,
                model.values_in(r, variables_of(revenue)),
            )
            for r in model.sample.layouts
            if r.name in full
        }
        sites = self.sites(model, markets, findings.notes)

        def compute(context: AccessContext) -> Findings:
            sums = np.concatenate(
                list(context.simulate(_entry_effects, arguments).values()), axis=-1
            )
            gained, access = sums[:, 0], shares(sums[:, :5], findings.notes)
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
            findings.tables[""] = table.assign(**{name: x[0] for name, x in outcomes.items()})
            findings.tables[""]["access_gained_patient_mean"] = access[0, :, 1]
            summaries = {name: context.summary(x) for name, x in outcomes.items()}
            summaries["access_gained"] = context.share_summary(access)
            parts = [
                pd.concat([table.iloc[:, :2].assign(outcome=name), summary], axis=1)
                for name, summary in summaries.items()
            ]
            findings.tables["errors"] = pd.concat(parts, ignore_index=True)
            along = "rurality" if "rurality" in table else "patients"
            plotted = [_IN_DOLLARS[-1] if revenue else "patients_gained"]
            if "grant" in table:
                plotted.append("grant")
            for y in plotted:
                caption = f"{y.replace('_', ' ').capitalize()} against {along}, by location."
                findings.figures.append(
                    {"kind": "points", "table": "", "x": along, "y": y, "caption": caption}
                )
            if "rurality" in table:
                self._add_curve(findings, context, table, plotted[0], outcomes[plotted[0]])
            if sites is not None:
                gains = findings.tables[""][["market", "location", "patients_gained"]]
                findings.tables["map"] = sites.frame.merge(gains)
                caption = "Patients whom one new physician would bring into care"
                findings.figures.append(sites.figure("patients_gained", "Patients gained", caption))
            patients = Patients(model, markets)
            for suffix in {"", "errors", "map"} & findings.tables.keys():
                members = patients.by_location(model, findings.tables[suffix])
                findings.people[suffix] = [patients.of_types(members)]
            return findings

        return compute

    def _add_curve(
        self,
        findings: Findings,
        context: AccessContext,
        locations: pd.DataFrame,
        name: str,
        outcomes: Floats,
    ) -> None:
        """Smooth an outcome over rurality, at the parameters and at each of their draws."""
        known = locations["rurality"].notna().to_numpy() & np.isfinite(outcomes[0])
        rurality, patients = (locations[c].to_numpy()[known] for c in ("rurality", "patients"))
        if known.sum() < _FEWEST_FOR_CURVE or np.ptp(rurality) == 0:
            findings.notes.append(
                f"There is no smoothed curve, which needs {_FEWEST_FOR_CURVE} locations that have "
                "patients and differ in rurality."
            )
            return
        grid = np.linspace(rurality.min(), rurality.max(), _CURVE_POINTS)
        weights = local_linear(rurality, grid, self.span)
        curve = context.summary(outcomes[: context.point_count, known] @ weights.T)
        curve.insert(0, "rurality", grid)
        curve.insert(1, "patients", (np.abs(weights) > 1e-12) @ patients)
        label = "Patients gained" + (" per $1,000 earned" if name in _IN_DOLLARS else "")
        figure = {
            "kind": "curves",
            "table": "curve",
            "x": "rurality",
            "y": "estimate",
            "bands": True,
            "y_label": label,
            "caption": f"{label}, smoothed over locations.",
        }
        if self.grant:
            curve["grant"] = self.grant_at(grid)
            figure |= {"right": "grant", "right_label": "Grant"}
        findings.tables["curve"] = curve
        findings.figures.append(figure)


def _revenue(model: Model, notes: list[str]) -> Expression:
    """The expression for a pair's revenue, or 0 if a new pair's revenue cannot be known."""
    spec = model.sections.spec
    try:
        revenue = model.variables.number(spec.revenue, "spec.revenue")
    except InputError:
        if spec.revenue != "revenue" or spec.revenue_by_model:
            raise
        revenue = 0.0
    if revenue and all(key.role != "pair" for key in variables_of(revenue)):
        return revenue
    notes.append("There is no revenue for a new pair: see spec.revenue and spec.revenue_by_model.")
    return 0.0
