"""Where the next physicians would bring the most patients into care."""

import itertools
import math
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Compute
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.entrant import Entrant, MarketWithEntrants, WithEntrant
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.shares import share_sums, shares
from medmatch_dist.access.analyses.shared.sites import WithSites
from medmatch_dist.access.analyses.shared.supply import markets_of_year
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import in_order
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_MOST_PLACEMENTS = 500  # with no more ways than this in a market, all of them are tried


def _tries_all(market: Market, count: int) -> bool:
    """Whether there are few enough ways to place `count` physicians for all to be tried."""
    return math.comb(len(market.locations) + count - 1, count) <= _MOST_PLACEMENTS


def _best_placements(
    market: Market, cache: Cache, point: Floats, draw: int, entrant: Entrant, most: int
) -> Floats:
    """The best placement of each number of entrants up to `most`, in one market.

    Row k has the patients gained by k entrants, and then their locations. If there are few ways to
    place them, all are tried. Otherwise each entrant is added where she gains most, and then any
    one is moved, for as long as that gains more.
    """
    entry_market, matched_by_placement = MarketWithEntrants(market, cache, point, entrant), {}

    def matched(locations: list[int]) -> float:
        key = tuple(sorted(locations))
        if key not in matched_by_placement:
            matched_by_placement[key] = float(entry_market.matches(list(key)).sum())
        return matched_by_placement[key]

    def with_best_addition(others: list[int]) -> list[int]:
        return max(([*others, location] for location in range(len(market.locations))), key=matched)

    plans, locations = np.zeros((most + 1, most + 1)), list[int]()
    for count in range(1, most + 1):
        if _tries_all(market, count):
            placements = itertools.combinations_with_replacement(
                range(len(market.locations)), count
            )
            locations = max(map(list, placements), key=matched)
        else:
            locations = with_best_addition(locations)
        while True:
            moves = (
                with_best_addition(locations[:k] + locations[k + 1 :])
                for k in map(locations.index, set(locations))
            )
            best = max(moves, key=matched)
            if matched(best) <= matched(locations) * (1 + 1e-9):
                break
            locations = best
        plans[count, : count + 1] = matched(locations) - matched([]), *sorted(locations)
    return plans[None]


def _gain(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    entrant: Entrant,
    locations: list[int],
    full: FullAccess,
) -> Floats:
    """The `share_sums` of the patients gained by entrants in these locations."""
    entry_market = MarketWithEntrants(market, cache, point, entrant)
    gained = entry_market.matches(locations).sum(axis=1) - entry_market.matches([]).sum(axis=1)
    everyone = np.zeros(len(gained), dtype=np.int64)
    return share_sums(market, everyone, gained, full.care(market, point, draw)[:, 0])


def allocate(gains: list[Floats], total: int) -> list[int]:
    """How many of `total` physicians each market should get, by dynamic programming.

    ``gains[m][k]`` is what market m gains from k physicians, and the sum of the gains is maximised.
    """
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for gain in gains:
        best = {
            used: max(
                (best[n][0] + gain[used - n], [*best[n][1], used - n]) for n in best if n <= used
            )
            for used in range(total + 1)
        }
    return best[total][1]


class Placement(OneDefinition, WithEntrant, WithSites):
    """Finds the locations in which new physicians would bring the most patients into care.

    It writes the tables `placement` (the best placement found), `placement_gain` (what that
    placement gains) and `placement_curve` (the gain from the best placement of each smaller
    number). With coordinates, it also writes `placement_map`. Without `markets` or `years`, it uses
    the latest year.
    """

    title = "Where to place new physicians"
    captions: ClassVar = {
        "": Caption("The best placement found."),
        "gain": Caption("What it gains, over all the markets considered."),
        "curve": Caption("Patients gained by the best placement of each number.", True),
        "map": Caption("The number of new physicians in every location.", True),
    }

    kind: Literal["placement"] = "placement"
    physicians: int = Field(
        default=5, ge=1, le=500, description="The number of new physicians to place."
    )

    def prepare(self, model: Model) -> Compute:
        markets, findings = self.chosen_markets(model), Findings()
        if not (self.markets or self.years) and len({market.year for market in markets}) > 1:
            markets = markets_of_year(model, *in_order((market.year,) for market in markets)[-1])
            findings.notes.append(f"They are placed in the latest year, {markets[0].year}.")
        if not all(_tries_all(market, self.physicians) for market in markets):
            findings.notes.append(
                "There are too many placements to try them all. No move of one physician within "
                "her market improves this one, but moving several at once might."
            )
        entrants = self.entrants(model, markets, findings)
        full = self.chosen_full_access(model, markets, findings.notes)
        sites = self.sites(model, markets, findings.notes)

        def compute(context: AccessContext) -> Findings:
            search = {market.name: (entrants[market.year], self.physicians) for market in markets}
            best = context.simulate(_best_placements, search, context.point[None])
            plans = [of_market[0] for of_market in best.values()]
            gains, numbers = [plan[:, 0] for plan in plans], range(1, self.physicians + 1)
            counts = [allocate(gains, number) for number in numbers]
            rows, arguments = [], {}
            for market, plan, count in zip(markets, plans, counts[-1], strict=True):
                locations = plan[count, 1 : count + 1].astype(np.int64)
                arguments[market.name] = (
                    entrants[market.year],
                    locations.tolist(),
                    full[market.name],
                )
                names = model.sample.location_names[market.locations]
                for location, number in zip(*np.unique(locations, return_counts=True), strict=True):
                    rows.append((market.name, names[location], number))
            sums = np.sum(list(context.simulate(_gain, arguments).values()), axis=0)
            parts = context.summary(sums[:, 0]), context.share_summary(shares(sums, findings.notes))
            gain = pd.concat(parts, ignore_index=True)
            gain.insert(0, "outcome", ["patients gained", "access gained"])
            curve = [sum(g[n] for g, n in zip(gains, each, strict=True)) for each in counts]
            findings.tables[""] = pd.DataFrame(rows, columns=["market", "location", "physicians"])
            findings.tables["gain"] = gain
            findings.tables["curve"] = pd.DataFrame(
                {"physicians": numbers, "patients_gained": curve}
            )
            if sites is not None:
                placed = sites.frame.merge(findings.tables[""], how="left")
                findings.tables["map"] = placed.fillna({"physicians": 0})
                caption = "Where the new physicians go"
                figure = sites.figure("physicians", "New physicians", caption, unit="count")
                findings.figures.append(figure)
                patients = sites.patients(model)
                findings.people["map"] = [patients.of_types(patients.by_location(model, placed))]
            return findings

        return compute
