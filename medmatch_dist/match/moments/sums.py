"""Every moment of some matches, and the tasks in which a worker simulates and sums them."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import Shard, draw_unobserved, shard_unobserved, simulate
from medmatch_dist.match.moments.choices import has_choice_moments, total_choice_moments
from medmatch_dist.match.moments.paper_kernel import moment_sums
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.runtime.streams import stream


def total_moments(market: Market, assignments: Ints) -> Floats:
    """Return every moment of `assignments`, (draws, residents), summed over residents and draws.

    That includes the moments that are not in use. `MomentSet.index` picks out those that are.
    """
    width = (0,) * market.resident_traits.shape[1]
    x, z = market.resident_traits, market.program_traits
    sums = moment_sums(assignments, x, z, *market.place_arrays, width)
    if not has_choice_moments(market.layout):
        return sums
    return np.concatenate([sums, total_choice_moments(market, assignments)])


def summed_moments(market: Market, cache: Cache, shard: Shard, points: Floats) -> Floats:
    """Return (points, moments): means over residents, summed over the shard's draws."""
    unobserved = shard_unobserved(market, cache, shard)
    sums = [total_moments(market, simulate(market, point, unobserved)) for point in points]
    return np.array(sums) / market.residents


def single_moments(market: Market, cache: Cache, shard: Shard, point: Floats) -> Floats:
    """Return (draws, moments): the means over residents in each of the shard's draws."""
    matches = simulate(market, point, shard_unobserved(market, cache, shard))
    return np.array([total_moments(market, match[None]) for match in matches]) / market.residents


def paired_differences(
    market: Market, cache: Cache, shard: Shard, ahead: Floats, behind: Floats
) -> Floats:
    """Return (pairs, moments): those `ahead` less those `behind`, with a draw for each pair."""
    rng = stream(shard.seed, shard.purpose, market.name, shard.block)
    unobserved = shard.shared(market, draw_unobserved(market, rng, shard.draws))
    differences = []
    for draw, pair in enumerate(zip(ahead, behind, strict=True)):
        own = unobserved.one(draw)
        first, second = (total_moments(market, simulate(market, point, own)) for point in pair)
        differences.append(first - second)
    return np.array(differences) / market.residents
