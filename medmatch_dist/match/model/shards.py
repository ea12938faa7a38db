"""What a worker does: it simulates one market for one block of draws, at many parameter vectors.

The draws of the unobservables are made in blocks of `BLOCK`, each from its own random stream. A
*shard* names such a block, so any worker can make its draws and none has to be sent. A *point* is a
vector of all the parameters.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.sharing import UNSHARED, Sharing
from medmatch_dist.match.model.unobservables import Unobserved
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
        sharing: How much of their unobserved quality programs share.
    """

    seed: int
    purpose: str
    block: int
    draws: int
    sharing: Sharing = UNSHARED

    @property
    def rows(self) -> slice:
        """The positions of this shard's draws among all the draws of its purpose."""
        return slice(self.block * BLOCK, self.block * BLOCK + self.draws)

    def shared(self, market: Market, fresh: Unobserved) -> Unobserved:
        """Return the market's `fresh` draws, with the quality that its programs share."""
        groups, name = market.quality_groups, market.name
        return self.sharing.applied(fresh, groups, name, self.seed, self.purpose, self.block)


def blocks(seed: int, purpose: str, draws: int, sharing: Sharing = UNSHARED) -> list[Shard]:
    """Split the first `draws` draws of a purpose into shards."""
    return [
        Shard(seed, purpose, block, min(BLOCK, draws - first), sharing)
        for block, first in enumerate(range(0, draws, BLOCK))
    ]


def draw_unobserved(market: Market, rng: np.random.Generator, draws: int) -> Unobserved:
    """Draw each of the model's unobservables in turn."""
    return Unobserved._make(each.draw(market, rng, draws) for each in market.layout.unobservables)


def simulate(market: Market, point: Floats, unobserved: Unobserved) -> Ints:
    """Find the stable match at the parameters `point`, for each draw of the unobservables.

    Returns:
        (draws, residents): the index of each resident's program, or -1 if she is unmatched.
    """
    parameters = market.layout.split(np.array(point))  # a copy, since Ray's arrays are read-only
    return market.rule.assign(market, parameters, unobserved)


def shard_unobserved(market: Market, cache: Cache, shard: Shard) -> Unobserved:
    """Return a shard's unobservables, which are the same wherever and whenever it runs."""

    def make() -> Unobserved:
        rng = stream(shard.seed, shard.purpose, market.name, shard.block)
        return draw_unobserved(market, rng, BLOCK)

    key = (market.name, shard.seed, shard.block)
    whole = cache.get(key, make) if shard.purpose == SEARCH else make()
    return shard.shared(market, Unobserved._make(part[: shard.draws] for part in whole))
