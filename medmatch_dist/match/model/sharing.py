"""Unobserved quality that programs share: with themselves in other years, or with a hospital.

    xi[j, t] = the sum over columns c of sqrt(s[c]) a[c, group of j] + sqrt(1 - sum of s) e[j, t]

Every a and e is standard normal, so xi still is. Each market draws its own e. A group's a is a hash
of its key, so that all markets give it the same value, on whichever worker and whatever other
groups they have.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.runtime.streams import stream
from medmatch_dist.stats.shared_variance import mixed


class Sharing(NamedTuple):
    """The shares of quality's variance, for each row of `Market.quality_groups`.

    Attributes:
        shares: It is empty if nothing is shared. If they add up to more than 1, so does the
            variance.
        within_markets: Whether each column puts two programs of one market together.
        links_markets: If false, each market draws its groups' effects for itself.
    """

    shares: tuple[float, ...] = ()
    within_markets: tuple[bool, ...] = ()
    links_markets: bool = True

    @property
    def is_shared(self) -> bool:
        return any(self.shares)

    def one_market_at_a_time(self) -> "Sharing":
        """Return what gives each market the same distribution, but keeps the markets independent.

        That suffices for a mean over simulations, and leaves less error in it.
        """
        shares = tuple(
            s * within for s, within in zip(self.shares, self.within_markets, strict=True)
        )
        return Sharing(shares, self.within_markets, False) if any(shares) else UNSHARED

    def applied(
        self, fresh: Unobserved, groups: Ints, market: str, seed: int, purpose: str, block: int
    ) -> Unobserved:
        """Return `fresh` draws of one market, whose programs have these `groups`, with sharing."""
        if not self.is_shared:
            return fresh
        owner, shares = "" if self.links_markets else market, np.array(self.shares)
        effects = group_effects(groups, len(fresh.quality), seed, purpose, owner, block)
        quality = mixed(shares, effects, fresh.quality.astype(float))
        return fresh._replace(quality=quality.astype(np.float32))


UNSHARED = Sharing()


def group_keys(numbers: Ints) -> Ints:
    """Return the keys of the groups with these numbers, far apart as SplitMix64 spaces them."""
    return numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)


def group_effects(
    groups: Ints, draws: int, seed: int, purpose: str, owner: str = "", block: int = 0
) -> Floats:
    """Return (columns, draws, programs): standard normals that are equal within each group."""
    rng = stream(seed, f"{purpose} shared quality", owner, block)
    salts = rng.integers(2**64, size=(draws, len(groups)), dtype=np.uint64)
    return ndtri(uniforms(groups[:, None, :] + salts.T[:, :, None]))


def uniforms(keys: Ints) -> Floats:
    """Return a number between 0 and 1 for each key, by the mixing function of SplitMix64."""
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return ((keys >> np.uint64(12)) + 0.5) / 2**52
