"""Deferred acceptance, without sorted lists and without proposals that are sure to fail."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

_LOWEST = np.iinfo(np.int64).min


@kernel
def propose(own: Floats, theirs: Floats, quota: Ints, room: Ints, order: Ints) -> Ints:
    """The proposer in each of the receivers' places, receiver by receiver, or -1.

    A proposer goes straight to the best receiver that would hold her now. What a receiver holds
    only improves, so the outcome is that of Gale and Shapley's rounds. One side must have a single
    place each. Ties go to the lower index.

    Args:
        own: (proposers, receivers), the proposers' utilities. ``-inf`` is unavailable.
        theirs: The same shape, the receivers' utilities.
        quota: (proposers,), places to fill.
        room: (receivers,), places to offer.
        order: Of first proposals. It changes no outcome, but best first saves displacements.
    """
    receivers = len(room)
    ends = np.cumsum(room)
    holder = np.full(room.sum(), -1)
    worth = np.full(room.sum(), -np.inf)
    weakest = ends - room  # the place that the next one takes
    # A receiver holds whoever beats `bar`, or equals it with an index below `tie`.
    bar = np.where(room > 0, -np.inf, np.inf)
    tie = np.full(receivers, -1)
    offers = np.empty(receivers)
    bits = offers.view(np.int64)
    for first in order:
        for _ in range(quota[first]):
            who = first
            while who >= 0:
                wants, wanted = own[who], theirs[who]
                for r in range(receivers):
                    held = (wanted[r] > bar[r]) | ((wanted[r] == bar[r]) & (who < tie[r]))
                    offers[r] = wants[r] + 0.0 if held else -np.inf
                # Integers that sort as the floats do, as a float maximum is not vectorised.
                top = _LOWEST
                for r in range(receivers):
                    top = max(top, bits[r] ^ ((bits[r] >> 63) & ~_LOWEST))
                top ^= (top >> 63) & ~_LOWEST
                best = receivers
                for r in range(receivers):
                    best = min(best, r if bits[r] == top else receivers)
                if best == receivers or offers[best] == -np.inf:
                    break
                place = weakest[best]
                worth[place] = wanted[best]
                who, holder[place] = holder[place], who
                for other in range(ends[best] - room[best], ends[best]):
                    if worth[other] < worth[place] or (
                        worth[other] == worth[place] and holder[other] > holder[place]
                    ):
                        place = other
                weakest[best], bar[best], tie[best] = place, worth[place], holder[place]
    return holder
