"""How well the usual proxies track access (section 9.1, Figure 13)."""

from typing import ClassVar, Literal

import numpy as np
import pandas as pd

from medmatch_dist.access.analyses.bench import Bench, ratio, summary
from medmatch_dist.access.analyses.full_access import OneDefinition
from medmatch_dist.access.analyses.measures import care_now_and_full
from medmatch_dist.access.analyses.places import WithRurality, place_means
from medmatch_dist.access.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.settings import Names
from medmatch_dist.workflow.analysis import Caption, Findings, Simulation


class Proxies(OneDefinition, WithRurality):
    title = "Proxies for access"
    captions: ClassVar = {
        "": Caption("Each proxy's correlation with access loss over locations, and by patients."),
        "locations": Caption("Access loss (the estimate) and the proxies, by location.", True),
    }

    kind: Literal["proxies"] = "proxies"
    proxies: Names = ()

    def plan(self, model: Model) -> Simulation:
        markets, found = self.chosen(model), Findings()
        table = self.places(model, markets)
        counts = np.concatenate([np.bincount(m.office, minlength=len(m.places)) for m in markets])
        table["physicians_per_1000"] = 1000 * ratio(1.0 * counts, table["patients"].to_numpy())
        if model.sections.spec.distance:
            table["nearest_physician"] = np.concatenate([_nearest(model, m) for m in markets])
        else:
            found.notes.append("Without spec.distance there is no distance to a physician.")
        for column in self.proxies:
            table[f"mean_{column}"] = place_means(model, markets, column)
        table = table[table["patients"] > 0].reset_index(drop=True)
        full = self.the_full_access(model, markets, found.notes)
        arguments = {m.name: (m.home, full[m.name]) for m in markets}

        def run(bench: Bench) -> Findings:
            sums = np.concatenate(list(bench.simulate(care_now_and_full, arguments).values()), -1)
            loss, rows = 1 - ratio(sums[:, 0, 0], sums[:, 1, 0]), []
            for proxy in table.columns[3:]:
                known = table[proxy].notna().to_numpy() & np.isfinite(loss[0])
                x, y = table[proxy].to_numpy()[known], loss[0, known]
                plain = _correlation(x, y, np.ones(len(x)))
                weighted = _correlation(x, y, table["patients"].to_numpy()[known])
                rows.append((proxy, int(known.sum()), plain, plain**2, weighted, weighted**2))
                found.figures.append(
                    {
                        "kind": "points",
                        "table": "locations",
                        "x": proxy,
                        "y": "estimate",
                        "y_label": "Access loss",
                        "caption": f"Access loss against {proxy.replace('_', ' ')}, by location.",
                    }
                )
            columns = (
                "proxy locations correlation r_squared weighted_correlation weighted_r_squared"
            )
            found.tables[""] = pd.DataFrame(rows, columns=columns.split())
            found.tables["locations"] = pd.concat([table, summary(loss)], axis=1)
            return found

        return Simulation(run)


def _nearest(model: Model, market: Market) -> Floats:
    """For each location. NaN where nobody is in reach."""
    variable = model.variables.find(model.sections.spec.distance[0], "spec.distance")
    (roster,) = (roster for roster in model.sample.rosters if roster.name == market.name)
    distances = market.changed(model.values_in(roster, [variable])).evaluate(variable)
    nearest = np.full(len(market.places), np.inf)
    np.minimum.at(nearest, market.home, np.where(market.available, distances, np.inf).min(axis=1))
    return np.where(np.isfinite(nearest), nearest, np.nan)


def _correlation(x: Floats, y: Floats, weights: Floats) -> float:
    if len(x) < 3 or np.ptp(x) == 0 or np.ptp(y) == 0:
        return np.nan
    covariance = np.cov(x, y, aweights=weights, ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
