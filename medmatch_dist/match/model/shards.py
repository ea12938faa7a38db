"""What a worker does: it simulates one market for one block of draws, at many parameter vectors.

The draws of the unobservables are made in blocks of `BLOCK`, each from its own random stream. A
*shard* names such a block, so any worker can make its draws and none has to be sent. A *point* is a
vector of all the parameters.
"""

from itertools import accumulate
from math import prod
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.assignment.by_rows import draw_offsets, match_by_rows
from medmatch_dist.match.model.assignment.kernel import assign, utility_parts
from medmatch_dist.match.model.assignment.large_kernel import assign_large
from medmatch_dist.match.model.assignment.ranking_kernel import rank_residents
from medmatch_dist.match.model.assignment.tiling import (
    groups_by_key,
    is_large,
    similar_together,
)
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.normal_kernel import standard_normals
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream

BLOCK = 20  # draws in a block. Changing it changes every result
SEARCH = "search"  # the purpose of the search's draws, which alone are reused and so are cached


class Shard(NamedTuple):
    """Identifies one block of draws. With a market's name, it determines their values.

    Attributes:
        seed: The run's seed.
        purpose: What the draws are for, such as `SEARCH`. Each purpose has independent draws.
        block: The block's number, from 0.
        draws: How many of the block's draws are used. Only the last block uses fewer than `BLOCK`.
    """

    seed: int
    purpose: str
    block: int
    draws: int

    @property
    def rows(self) -> slice:
        """The positions of this shard's draws among all the draws of its purpose."""
        return slice(self.block * BLOCK, self.block * BLOCK + self.draws)


def blocks(seed: int, purpose: str, draws: int) -> list[Shard]:
    """Split the first `draws` draws of a purpose into shards."""
    return [
        Shard(seed, purpose, block, min(BLOCK, draws - first))
        for block, first in enumerate(range(0, draws, BLOCK))
    ]


class Unobserved(NamedTuple):
    """Draws of the model's unobservables. The first three are standard normal, in float32.

    Attributes:
        human_capital: (draws, residents), epsilon.
        program: (draws, programs), xi.
        taste: (draws, random coefficients, residents), eta.
        offsets: (draws, residents), where each one's idiosyncratic tastes start in the table of
            `by_rows.py`. It has no columns in a model without them.
    """

    human_capital: Floats
    program: Floats
    taste: Floats
    offsets: Ints

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self)

    def one(self, draw: int) -> "Unobserved":
        """Return a single draw, with its first axis kept at length 1."""
        return Unobserved._make(part[draw : draw + 1] for part in self)


def draw_unobserved(market: Market, rng: np.random.Generator, draws: int) -> Unobserved:
    """Draw the unobservables. Tastes come last, so a new random coefficient leaves the rest."""
    random = len(market.layout.random_terms)
    shapes = (draws, market.residents), (draws, market.programs), (draws, random, market.residents)
    ends = list(accumulate(map(prod, shapes)))
    parts = np.split(standard_normals(rng, ends[-1]), ends[:-1])
    epsilon, xi, eta = (part.reshape(shape) for part, shape in zip(parts, shapes, strict=True))
    return Unobserved(epsilon, xi, eta, draw_offsets(market, rng, draws))


def simulate(market: Market, point: Floats, unobserved: Unobserved) -> Ints:
    """Find the stable match at the parameters `point`, for each draw of the unobservables.

    Returns:
        (draws, residents): the index of each resident's program, or -1 if she is unmatched.
    """
    layout = market.layout
    parameters = layout.split(np.array(point))  # a copy, since Ray's arrays are read-only
    if market.order is None:
        sigma = np.concatenate([[1.0], parameters.human_capital_sd])[market.group]
        ranking = rank_residents(
            market.human_capital, parameters.human_capital, sigma, unobserved.human_capital
        )
    else:
        ranking = np.tile(market.order.astype(np.uint32), (len(unobserved.program), 1))
    if needs_rows(market, parameters.idiosyncratic_sd.any()):
        return match_by_rows(
            market, parameters, ranking, unobserved.program, unobserved.taste, unobserved.offsets
        )
    common, mean_tastes = utility_parts(
        parameters.utility,
        layout.is_common,
        layout.channel,
        market.resident_values,
        market.program_values,
        market.key_rows,
        sum(map(len, layout.counts)),
    )
    loading = parameters.taste_sd[:, None] * market.resident_values[layout.random_terms]
    tastes = mean_tastes, layout.channel[layout.random_terms], loading.astype(np.float32)
    programs = market.capacity, common, unobserved.program, market.program_rows
    if is_large(market):
        arrangement = similar_together(market, *tastes), groups_by_key(market)
        return assign_large(
            ranking, *programs, arrangement, *tastes, unobserved.taste, *layout.counts
        )
    return assign(ranking, *programs, market.cells, *tastes, unobserved.taste, *layout.counts)


def needs_rows(market: Market, has_shock: bool | np.bool_) -> bool:
    """Return whether the model goes beyond the paper's, which has a faster kernel of its own."""
    extensions = market.available, market.outside, market.order
    return bool(market.pairs or has_shock or any(e is not None for e in extensions))


def shard_unobserved(market: Market, cache: Cache, shard: Shard) -> Unobserved:
    """Return a shard's unobservables, which are the same wherever and whenever it runs."""

    def make() -> Unobserved:
        rng = stream(shard.seed, shard.purpose, market.name, shard.block)
        return draw_unobserved(market, rng, BLOCK)

    key = (market.name, shard.seed, shard.block)
    whole = cache.get(key, make) if shard.purpose == SEARCH else make()
    return Unobserved._make(part[: shard.draws] for part in whole)
