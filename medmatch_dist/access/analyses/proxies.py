"""How well the usual proxies track access (section 9.1, Figure 13)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.measures import care_now_and_full
from medmatch_dist.access.analyses.shared.base import Compute
from medmatch_dist.access.analyses.shared.context import AccessContext, ratio
from medmatch_dist.access.analyses.shared.full_access import OneDefinition
from medmatch_dist.access.analyses.shared.jackknife import jackknife_error
from medmatch_dist.access.analyses.shared.locations import WithRurality, location_means
from medmatch_dist.access.analyses.shared.shares import shares
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import TRAITS, Patients, physicians
from medmatch_dist.arrays import Floats
from medmatch_dist.settings import Names
from medmatch_dist.workflow.analysis import Caption, Findings
from medmatch_dist.workflow.people import RowGroups, members_by_code


class Proxies(OneDefinition, WithRurality):
    """Shows how well the usual proxies for access track the model's access loss across locations.

    The proxies are physicians per head and the distance to the nearest physician, with rurality, a
    grant and other columns if you give them. It writes the tables `proxies` (each proxy's
    correlation with the loss) and `proxies_locations` (the loss and the proxies in each location).
    It follows the paper's section 9.1 and Figure 13.
    """

    title = "Proxies for access"
    captions: ClassVar = {
        "": Caption("Each proxy's correlation with access loss over locations, and by patients."),
        "locations": Caption("Access loss (the estimate) and the proxies, by location.", True),
    }

    kind: Literal["proxies"] = "proxies"
    proxies: Names = Field(
        default=(),
        description="More patients' columns, whose means in each location are treated as proxies.",
    )

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        table = self.location_table(model, markets)
        counts = np.concatenate(
            [np.bincount(m.office, minlength=len(m.locations)) for m in markets]
        )
        table["physicians_per_1000"] = 1000 * ratio(1.0 * counts, table["patients"].to_numpy())
        if model.sections.spec.distance:
            table["nearest_physician"] = np.concatenate([_nearest(model, m) for m in markets])
        else:
            findings.notes.append("Without spec.distance there is no distance to a physician.")
        for column in self.proxies:
            table[f"mean_{column}"] = location_means(model, markets, column)
        table = table[table["patients"] > 0].reset_index(drop=True)
        full = self.chosen_full_access(model, markets, findings.notes)
        arguments = {m.name: (m.home, full[m.name]) for m in markets}

        def compute(context: AccessContext) -> Findings:
            sums = np.concatenate(list(context.simulate(care_now_and_full, arguments).values()), -1)
            losses, rows = 1 - shares(sums, findings.notes)[:, 0, 0], []
            loss, left_out = losses[0, :, 0], losses[context.point_count :, :, 0]
            for proxy in table.columns[3:]:
                known = table[proxy].notna().to_numpy() & np.isfinite(loss)
                x, people = (table[name].to_numpy()[known] for name in (proxy, "patients"))
                row, errors = {"proxy": proxy, "locations": int(known.sum())}, {}
                for prefix, weights in ("", np.ones(len(x))), ("weighted_", people):
                    value = _correlation(x, loss[known], weights)
                    row |= {f"{prefix}correlation": value, f"{prefix}r_squared": value**2}
                    if len(left_out):
                        again = np.array([_correlation(x, y[known], weights) for y in left_out])
                        errors[f"{prefix}correlation_simulation_error"] = jackknife_error(again)
                rows.append(row | errors)
                findings.figures.append(
                    {
                        "kind": "points",
                        "table": "locations",
                        "x": proxy,
                        "y": "estimate",
                        "y_label": "Access loss",
                        "caption": f"Access loss against {proxy.replace('_', ' ')}, by location.",
                    }
                )
            findings.tables[""] = pd.DataFrame(rows)
            findings.tables["locations"] = pd.concat([table, context.share_summary(losses)], axis=1)
            findings.people["locations"] = _people(model, markets, table)
            return findings

        return compute


def _people(model: Model, markets: list[Market], table: pd.DataFrame) -> list[RowGroups]:
    """The patients of each location in the table, and its physicians."""
    patients, offices, first = Patients(model, markets), [], 0
    for market in markets:
        own = members_by_code(market.office, len(market.locations))
        offices += [first + own[k] for k in np.flatnonzero(market.population > 0)]
        first += len(market.office)
    doctors = physicians(model, model.sample.physician_rows_of([m.name for m in markets]))
    return [
        patients.of_types(patients.by_location(model, table), topics=(TRAITS,)),
        RowGroups(doctors, offices, columns=("physicians_per_1000",), is_public=True),
    ]


def _nearest(model: Model, market: Market) -> Floats:
    """The distance from each location to its nearest physician, or NaN if none is in reach."""
    variable = model.variables.find(model.sections.spec.distance[0], "spec.distance")
    (layout,) = (layout for layout in model.sample.layouts if layout.name == market.name)
    distances = market.with_values(model.values_in(layout, [variable])).evaluate(variable)
    nearest = np.full(len(market.locations), np.inf)
    np.minimum.at(nearest, market.home, np.where(market.available, distances, np.inf).min(axis=1))
    return np.where(np.isfinite(nearest), nearest, np.nan)


def _correlation(x: Floats, y: Floats, weights: Floats) -> float:
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return np.nan
    covariance = np.cov(x, y, aweights=weights, ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
