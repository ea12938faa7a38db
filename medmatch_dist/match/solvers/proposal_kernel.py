"""Deferred acceptance, without sorting preference lists or making proposals that must fail."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel

_LOWEST = np.iinfo(np.int64).min


@kernel
def propose(
    proposer_utility: Floats, receiver_utility: Floats, quota: Ints, capacity: Ints, order: Ints
) -> Ints:
    """Return the stable match that the proposing side likes best.

    Each receiver has `capacity` slots, and a cutoff: its utility from the worst proposer that it
    holds, or -inf while a slot is empty. Proposers enter one at a time. Each goes straight to her
    favourite among the receivers whose cutoff she beats, and takes its weakest slot. Whoever held
    that slot proposes next, until an empty slot is taken or no receiver will accept.

    Cutoffs only rise, so a proposal that is skipped would have failed, and the outcome is that of
    Gale and Shapley's rounds. Either every quota or every capacity must be 1. Ties go to the lower
    index.

    Args:
        proposer_utility: (proposers, receivers), what each receiver is worth to each proposer.
        receiver_utility: (proposers, receivers), what each proposer is worth to each receiver.
            ``-inf`` in either marks an unavailable pair.
        quota: (proposers,), how many partners each one seeks.
        capacity: (receivers,), how many partners each one can hold.
        order: (proposers,), the order in which they enter. It does not change the outcome, but
            fewer are displaced if the most sought-after come first.

    Returns:
        (sum of capacity,): the proposer in each slot, or -1. The first receiver's slots come first.
    """
    receivers = len(capacity)
    ends = np.cumsum(capacity)
    holder = np.full(capacity.sum(), -1)
    holder_utility = np.full(capacity.sum(), -np.inf)
    weakest_slot = ends - capacity  # the slot that the next accepted proposer takes
    # A receiver accepts whoever beats `cutoff`, or equals it with an index below `cutoff_holder`.
    cutoff = np.where(capacity > 0, -np.inf, np.inf)
    cutoff_holder = np.full(receivers, -1)
    attainable = np.empty(receivers)
    bits = attainable.view(np.int64)
    for entrant in order:
        for _ in range(quota[entrant]):
            proposer = entrant
            while proposer >= 0:
                to_proposer, to_receiver = proposer_utility[proposer], receiver_utility[proposer]
                for r in range(receivers):
                    accepts = (to_receiver[r] > cutoff[r]) | (
                        (to_receiver[r] == cutoff[r]) & (proposer < cutoff_holder[r])
                    )
                    attainable[r] = to_proposer[r] + 0.0 if accepts else -np.inf
                # Find the maximum of `attainable`. The compiler uses vector instructions only for
                # a maximum of integers, so the floats' bits are read as integers. Flipping all but
                # the sign bit of a negative one makes them sort alike, and the `+ 0.0` above has
                # turned -0.0 into 0.0.
                top = _LOWEST
                for r in range(receivers):
                    top = max(top, bits[r] ^ ((bits[r] >> 63) & ~_LOWEST))
                top ^= (top >> 63) & ~_LOWEST
                best = receivers
                for r in range(receivers):
                    best = min(best, r if bits[r] == top else receivers)
                if best == receivers or attainable[best] == -np.inf:
                    break
                slot = weakest_slot[best]
                holder_utility[slot] = to_receiver[best]
                proposer, holder[slot] = holder[slot], proposer
                # Find the receiver's new weakest slot, which sets its cutoff.
                for other in range(ends[best] - capacity[best], ends[best]):
                    if holder_utility[other] < holder_utility[slot] or (
                        holder_utility[other] == holder_utility[slot]
                        and holder[other] > holder[slot]
                    ):
                        slot = other
                weakest_slot[best], cutoff[best], cutoff_holder[best] = (
                    slot,
                    holder_utility[slot],
                    holder[slot],
                )
    return holder
