"""Where the next physicians would bring the most patients into care."""

import itertools
import math
from typing import ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import Run
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.analyses.shared.entrant import Entrant, Entries, WithEntrant
from medmatch_dist.access.analyses.shared.full_access import FullAccess, OneDefinition
from medmatch_dist.access.analyses.shared.shares import share_sums, shares
from medmatch_dist.access.analyses.shared.supply import same_year
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import in_order
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.workflow.analysis import Caption, Findings

_MOST_WAYS = 500  # the most placements of one number of physicians in a market that are all tried


def _tries_all(market: Market, count: int) -> bool:
    return math.comb(len(market.places) + count - 1, count) <= _MOST_WAYS


def _best_places(
    market: Market, cache: Cache, point: Floats, draw: int, entrant: Entrant, most: int
) -> Floats:
    """Row k has the patients gained by k entrants, and then their places.

    If there are few ways to place them, all are tried. Otherwise each is added where she gains
    most, and then any one is moved, for as long as that gains more.
    """
    entries, known = Entries(market, cache, point, entrant), {}

    def matched(places: list[int]) -> float:
        key = tuple(sorted(places))
        if key not in known:
            known[key] = float(entries.matches(list(key)).sum())
        return known[key]

    def completed(others: list[int]) -> list[int]:
        return max(([*others, place] for place in range(len(market.places))), key=matched)

    found, places = np.zeros((most + 1, most + 1)), list[int]()
    for count in range(1, most + 1):
        if _tries_all(market, count):
            ways = itertools.combinations_with_replacement(range(len(market.places)), count)
            places = max(map(list, ways), key=matched)
        else:
            places = completed(places)
        while True:
            moves = (
                completed(places[:k] + places[k + 1 :]) for k in map(places.index, set(places))
            )
            best = max(moves, key=matched)
            if matched(best) <= matched(places) * (1 + 1e-9):
                break
            places = best
        found[count, : count + 1] = matched(places) - matched([]), *sorted(places)
    return found[None]


def _gain(
    market: Market,
    cache: Cache,
    point: Floats,
    draw: int,
    entrant: Entrant,
    places: list[int],
    full: FullAccess,
) -> Floats:
    entries = Entries(market, cache, point, entrant)
    gained = entries.matches(places).sum(axis=1) - entries.matches([]).sum(axis=1)
    everyone = np.zeros(len(gained), dtype=np.int64)
    return share_sums(market, everyone, gained, full.care(market, point, draw)[:, 0])


def share_out(gains: list[Floats], total: int) -> list[int]:
    """How many each market gets for the greatest sum, from its gain at every number."""
    best: dict[int, tuple[float, list[int]]] = {0: (0.0, [])}
    for gain in gains:
        best = {
            used: max(
                (best[n][0] + gain[used - n], [*best[n][1], used - n]) for n in best if n <= used
            )
            for used in range(total + 1)
        }
    return best[total][1]


class Placement(OneDefinition, WithEntrant):
    title = "Where to place new physicians"
    captions: ClassVar = {
        "": Caption("The best placement found."),
        "gain": Caption("What it gains, over all the markets considered."),
        "curve": Caption("Patients gained by the best placement of each number.", True),
    }

    kind: Literal["placement"] = "placement"
    physicians: int = Field(default=5, ge=1, le=500)

    def prepare(self, model: Model) -> Run:
        markets, found = self.chosen(model), Findings()
        if not (self.markets or self.years) and len({market.year for market in markets}) > 1:
            markets = same_year(model, *in_order((market.year,) for market in markets)[-1])
            found.notes.append(f"They are placed in the latest year, {markets[0].year}.")
        if not all(_tries_all(market, self.physicians) for market in markets):
            found.notes.append(
                "There are too many placements to try them all. No move of one physician within "
                "her market improves this one, but moving several at once might."
            )
        entrants = self.entrants(model, markets, found)
        full = self.the_full_access(model, markets, found.notes)

        def run(context: AccessContext) -> Findings:
            search = {market.name: (entrants[market.year], self.physicians) for market in markets}
            plans = [
                p[0] for p in context.simulate(_best_places, search, context.point[None]).values()
            ]
            gains, numbers = [plan[:, 0] for plan in plans], range(1, self.physicians + 1)
            counts = [share_out(gains, number) for number in numbers]
            rows, arguments = [], {}
            for market, plan, count in zip(markets, plans, counts[-1], strict=True):
                places = plan[count, 1 : count + 1].astype(np.int64)
                arguments[market.name] = entrants[market.year], places.tolist(), full[market.name]
                for place, number in zip(*np.unique(places, return_counts=True), strict=True):
                    rows.append((market.name, model.sample.locations[market.places[place]], number))
            sums = np.sum(list(context.simulate(_gain, arguments).values()), axis=0)
            parts = context.summary(sums[:, 0]), context.share_summary(shares(sums, found.notes))
            gain = pd.concat(parts, ignore_index=True)
            gain.insert(0, "outcome", ["patients gained", "access gained"])
            curve = [sum(g[n] for g, n in zip(gains, each, strict=True)) for each in counts]
            found.tables[""] = pd.DataFrame(rows, columns=["market", "location", "physicians"])
            found.tables["gain"] = gain
            found.tables["curve"] = pd.DataFrame({"physicians": numbers, "patients_gained": curve})
            return found

        return run
