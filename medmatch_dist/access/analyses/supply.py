"""A year's physicians, put in other places at random (section 8.3.2)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from medmatch_dist.access.analyses.care import care_in_equilibrium
from medmatch_dist.access.market import Market, Supply
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.streams import stream

Change = Literal["characteristics", "locations", "supply"]


class Workforce(NamedTuple):
    """All the markets of one year. A site is a location within a market.

    Attributes:
        site: Each physician's.
        market, location, population: Each site's.
        per_physician: The patients for each physician where supply is ample.
    """

    year: str
    supply: Supply
    site: Ints
    market: np.ndarray
    location: Ints
    population: Floats
    per_physician: float
    simulations: int
    seed: int

    def drawn(self, change: Change, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Which physicians there are, and each one's site."""
        count, sites = len(self.site), np.arange(len(self.population))
        if change == "characteristics":
            return np.arange(count), rng.permutation(self.site)
        if change == "supply":
            whole = np.floor(self.population / self.per_physician + rng.random(len(sites)))
            site = np.repeat(sites, whole.astype(np.int64))
            return rng.integers(count, size=len(site)), site
        # Each draws a site in proportion to the patients not yet served there. Exponential clocks
        # give the same order of arrivals without a loop over physicians.
        panel = min(self.per_physician, self.population.sum() / count)
        turns = np.ceil(self.population / panel).astype(np.int64)
        site = np.repeat(sites, turns)
        first = np.repeat(np.cumsum(turns) - turns, turns)
        unserved = np.maximum(self.population[site] - panel * (np.arange(len(site)) - first), 1e-9)
        waits = np.split(rng.exponential(size=len(site)) / unserved, np.cumsum(turns)[:-1])
        arrivals = np.concatenate([np.cumsum(part) for part in waits])
        return rng.permutation(count), site[np.argsort(arrivals)[:count]]

    def care(self, change: Change, market: Market, point: Floats, draw: int) -> Floats:
        """The mean over simulations. Each draw of the parameters has its own."""
        rng, found = stream(self.seed, change, self.year, draw), []
        for _ in range(self.simulations):
            who, site = self.drawn(change, rng)
            here = self.market[site] == market.name
            supply = self.supply.take(who[here])._replace(location=self.location[site[here]])
            found.append(care_in_equilibrium(market.staffed(supply), point))
        return np.mean(found, axis=0)


def same_year(model: Model, year: str) -> list[Market]:
    return [market for market in model.markets.values() if market.year == year]


def workforce(
    markets: Sequence[Market], per_physician: float, simulations: int, seed: int
) -> Workforce:
    sizes = [len(market.places) for market in markets]
    firsts = np.cumsum([0, *sizes])
    return Workforce(
        markets[0].year,
        Supply.joined([market.supply for market in markets]),
        np.concatenate(
            [market.office + first for market, first in zip(markets, firsts, strict=False)]
        ),
        np.repeat([market.name for market in markets], sizes),
        np.concatenate([market.places for market in markets]),
        np.concatenate([market.population for market in markets]),
        per_physician,
        simulations,
        seed,
    )
