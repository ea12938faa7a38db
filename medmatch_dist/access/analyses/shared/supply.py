"""Random changes to where a year's physicians work (section 8.3.2 and appendix E)."""

from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

import numpy as np

from medmatch_dist import limits
from medmatch_dist.access.analyses.shared.care import care_in_equilibrium
from medmatch_dist.access.analyses.shared.jackknife import simulation_means
from medmatch_dist.access.data.market import ONE_OFFICE, Market, Supply
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.runtime.streams import stream

Change = Literal["characteristics", "locations", "supply", "additions"]
"""A way to change where physicians are.

The first three are the steps of section 8.3.2, and replace all physicians. "characteristics"
shuffles them among their present sites, "locations" spreads them in proportion to population, and
"supply" also changes their number, to one for every `Workforce.per_physician` patients.
"additions" (appendix E) keeps them all, and adds more to the sites that have too few.

Under "characteristics" a physician takes over all the offices of the one whom she replaces. Anyone
else who is moved or added has a single office.
"""


class Postings(NamedTuple):
    """The physicians of one simulation, as positions in `Workforce.supply`, and where they work."""

    physicians: Ints
    site: Ints
    offices: Ints

    @classmethod
    def in_one_office(cls, physicians: Ints, site: Ints) -> "Postings":
        return cls(physicians, site, np.full(len(site), ONE_OFFICE))


class Workforce(NamedTuple):
    """The physicians of all the markets of one year. A site is a location within one market.

    Physicians and sites are in order of size, so that the draws do not depend on their ids.

    Attributes:
        site: Each physician's site. It is empty if the tables have no locations.
        market, location, population: Each site's market, location code and number of patients.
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

    def draw_physicians(self, change: Change, rng: np.random.Generator) -> Postings:
        """One simulation of a change."""
        count, sites = len(self.site), np.arange(len(self.population))
        if change == "characteristics":
            replaced = rng.permutation(count)
            return Postings(np.arange(count), self.site[replaced], self.supply.offices[replaced])
        if change in ("supply", "additions"):
            wanted = self.population / self.per_physician
            if change == "additions":
                wanted = np.maximum(wanted - np.bincount(self.site, minlength=len(sites)), 0)
            whole = np.floor(wanted + rng.random(len(sites)))
            site = np.repeat(sites, whole.astype(np.int64))
            return Postings.in_one_office(rng.integers(count, size=len(site)), site)
        # "locations": physicians choose one after another, each with chances in proportion to the
        # patients not yet served at each site. It is the same, and needs no loop over physicians,
        # to let them arrive at each site after exponential waits at that rate, and keep the first.
        panel = min(self.per_physician, self.population.sum() / count)
        openings = np.ceil(self.population / panel).astype(np.int64)
        site = np.repeat(sites, openings)
        first = np.repeat(np.cumsum(openings) - openings, openings)
        unserved = np.maximum(self.population[site] - panel * (np.arange(len(site)) - first), 1e-9)
        waits = np.split(rng.exponential(size=len(site)) / unserved, np.cumsum(openings)[:-1])
        arrivals = np.concatenate([np.cumsum(part) for part in waits])
        return Postings.in_one_office(rng.permutation(count), site[np.argsort(arrivals)[:count]])

    def simulated(self, change: Change, draw: int) -> Iterator[Postings]:
        """Every simulation of a change. Each draw of the parameters has its own simulations."""
        rng = stream(self.seed, change, self.year, draw)
        return (self.draw_physicians(change, rng) for _ in range(self.simulations))

    def care(self, change: Change, market: Market, point: Floats, draw: int) -> Floats:
        """A market's care after a change, as (rows, 2, types). See `simulation_means`."""
        simulations = []
        for physicians, site, offices in self.simulated(change, draw):
            here = self.market[site] == market.name
            supply = self.supply.take(physicians[here])
            supply = supply._replace(location=self.location[site[here]], offices=offices[here])
            if change == "additions":
                supply = Supply.joined([market.supply, supply])
            simulations.append(care_in_equilibrium(market.with_physicians(supply), point))
        return simulation_means(simulations, draw)

    def never_staffed(self, markets: Sequence[Market]) -> int:
        """How many of these markets' sites have no physician, and get none in any simulation."""
        staffed = np.concatenate([self.site, *(p.site for p in self.simulated("additions", 0))])
        empty = np.bincount(staffed, minlength=len(self.population)) == 0
        return int(np.sum(empty & np.isin(self.market, [market.name for market in markets])))


def markets_of_year(model: Model, year: str) -> list[Market]:
    return [market for market in model.markets.values() if market.year == year]


def build_workforce(
    markets: Sequence[Market], per_physician: float, simulations: int, seed: int
) -> Workforce:
    """The `Workforce` of the markets of one year."""
    sizes = [len(market.locations) for market in markets]
    firsts = np.cumsum([0, *sizes])
    supply = Supply.joined([market.supply for market in markets])
    site = np.concatenate([m.office + first for m, first in zip(markets, firsts, strict=False)])
    panel = np.concatenate([market.matches.sum(axis=0) for market in markets])
    population = np.concatenate([market.population for market in markets])
    if population.sum() > per_physician * limits.ROWS:
        raise InputError(
            f"analysis.patients_per_physician is {per_physician:g}, which calls for more than "
            f"{limits.ROWS:,} physicians. Raise it."
        )
    physicians = np.lexsort([panel, supply.capacity])
    sites = np.lexsort([np.bincount(site, supply.capacity, len(population)), population])
    return Workforce(
        markets[0].year,
        supply.take(physicians),
        np.argsort(sites)[site[physicians]] if len(sites) else site,
        np.repeat([market.name for market in markets], sizes)[sites],
        np.concatenate([market.locations for market in markets])[sites],
        population[sites],
        per_physician,
        simulations,
        seed,
    )
