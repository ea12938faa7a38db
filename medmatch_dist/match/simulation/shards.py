"""The work done on a worker: one market, one block of draws, many parameter vectors."""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.simulation.assignment_kernel import assign, utility_parts
from medmatch_dist.match.simulation.moment_kernel import moment_sums
from medmatch_dist.match.simulation.ranking_kernel import rank_residents
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream

BLOCK = 20  # draws in a shard. Changing it changes every result
SEARCH = "search"  # the only draws that are used again, and so the only ones kept


class Shard(NamedTuple):
    """The first `draws` draws of a block."""

    seed: int
    purpose: str
    block: int
    draws: int

    @property
    def rows(self) -> slice:
        """Its place among all the draws of its purpose."""
        return slice(self.block * BLOCK, self.block * BLOCK + self.draws)


def blocks(seed: int, purpose: str, draws: int) -> list[Shard]:
    """The shards of one market that make up so many draws."""
    return [
        Shard(seed, purpose, block, min(BLOCK, draws - first))
        for block, first in enumerate(range(0, draws, BLOCK))
    ]


class Shocks(NamedTuple):
    """Standard normal unobservables, in float32.

    Attributes:
        human_capital: (draws, residents).
        program: (draws, programs).
        taste: (draws, random coefficients, residents).
    """

    human_capital: Floats
    program: Floats
    taste: Floats

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def one(self, draw: int) -> "Shocks":
        return Shocks(*(part[draw : draw + 1] for part in self))


def draw_shocks(market: Market, rng: np.random.Generator, draws: int) -> Shocks:
    """Tastes come last, so that adding a random coefficient leaves the other draws alone."""
    random = len(market.layout.random_terms)
    shapes = (market.residents,), (market.programs,), (random, market.residents)
    return Shocks(*(rng.standard_normal((draws, *shape), dtype=np.float32) for shape in shapes))


def simulate(market: Market, point: Floats, shocks: Shocks) -> Ints:
    """(draws, residents): each resident's program in the stable match of each draw, or -1."""
    layout = market.layout
    parameters = layout.split(np.array(point))  # a copy, since Ray's arrays are read-only
    spread = np.concatenate([[1.0], parameters.human_capital_sd])[market.group]
    ranking = rank_residents(
        market.human_capital, parameters.human_capital, spread, shocks.human_capital
    )
    common, tastes = utility_parts(
        parameters.utility,
        layout.is_common,
        layout.channel,
        market.resident_values,
        market.program_values,
        market.key_rows,
        sum(map(len, layout.counts)),
    )
    loading = parameters.taste_sd[:, None] * market.resident_values[layout.random_terms]
    return assign(
        ranking,
        market.capacity,
        common,
        shocks.program,
        market.program_rows,
        market.cells,
        tastes,
        layout.channel[layout.random_terms],
        loading.astype(np.float32),
        shocks.taste,
        *layout.counts,
    )


def total_moments(market: Market, assignments: Ints) -> Floats:
    """All the moments of (draws, residents), summed over residents and draws."""
    width = (0,) * market.resident_traits.shape[1]
    x, z = market.resident_traits, market.program_traits
    return moment_sums(assignments, x, z, *market.place_arrays, width)


def shard_shocks(market: Market, cache: Cache, shard: Shard) -> Shocks:
    """The unobservables of a shard, which are the same wherever and whenever it runs."""

    def make() -> Shocks:
        rng = stream(shard.seed, shard.purpose, market.name, shard.block)
        return draw_shocks(market, rng, BLOCK)

    key = (market.name, shard.seed, shard.block)
    whole = cache.get(key, make) if shard.purpose == SEARCH else make()
    return Shocks(*(part[: shard.draws] for part in whole))


def summed_moments(market: Market, cache: Cache, shard: Shard, points: Floats) -> Floats:
    """(points, moments): the market's moments, summed over the shard's draws."""
    shocks = shard_shocks(market, cache, shard)
    sums = [total_moments(market, simulate(market, point, shocks)) for point in points]
    return np.array(sums) / market.residents
