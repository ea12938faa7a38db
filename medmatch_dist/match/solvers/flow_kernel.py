"""The assignment game by successive shortest paths over programs, rather than over seats.

Residents enter one at a time. Each takes the cheapest chain of moves that ends at a free seat, and
the programs on the way raise their prices just enough to keep everyone content. Prices start at
zero and rise only when they must, so they end as the lowest that clear the market.

``loss[j, k]`` is the least surplus that any resident of j gives up by moving to k. The last column
is being unmatched, which is worth nothing, is free, and has room for all.
"""

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.runtime.jit import kernel

_SETTLED = np.iinfo(np.int64).max


@kernel
def _join(loss: Floats, surplus: Floats, program: int) -> None:
    for k in range(len(surplus)):
        loss[k] = min(loss[k], surplus[program] - surplus[k])
    loss[-1] = min(loss[-1], surplus[program])


@kernel
def _nearest(distance: Floats, settled: Ints) -> int:
    """Distances are at least zero, so their bits sort as they do, and integers vectorise."""
    bits = distance.view(np.int64)
    least = _SETTLED
    for k in range(len(bits)):
        least = min(least, bits[k] | settled[k])
    at = -1  # the last among equals, which favours stopping at "unmatched"
    for k in range(len(bits)):
        at = max(at, k if bits[k] | settled[k] == least else -1)
    return at


@kernel
def _relax(distance: Floats, previous: Ints, loss: Floats, price: Floats, origin: int) -> None:
    """Rounding can make a move look slightly better than free, which would allow a cycle."""
    base, here = distance[origin], price[origin]
    for k in range(len(distance)):
        through = base + max(loss[k] + price[k] - here, 0.0)
        closer = through < distance[k]
        previous[k] = origin if closer else previous[k]
        distance[k] = through if closer else distance[k]


@kernel
def assign_by_paths(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats]:
    """Each resident's program or -1, and the lowest prices. Every program must have a seat."""
    residents, programs = surplus.shape
    first = np.cumsum(capacity) - capacity
    members = np.empty(capacity.sum(), np.int64)
    count = np.zeros(programs, np.int64)
    assignment = np.full(residents, -1)
    loss = np.full((programs, programs + 1), np.inf)
    price = np.zeros(programs + 1)
    distance = np.empty(programs + 1)
    previous = np.empty(programs + 1, np.int64)
    settled = np.empty(programs + 1, np.int64)

    for entrant in range(residents):
        best = 0.0
        for k in range(programs):
            best = max(best, surplus[entrant, k] - price[k])
        for k in range(programs):
            distance[k] = abs(best - (surplus[entrant, k] - price[k]))
        distance[programs] = abs(best)
        previous[:] = -1
        settled[:] = 0
        end = _nearest(distance, settled)
        while end < programs and count[end] == capacity[end]:
            settled[end] = _SETTLED
            _relax(distance, previous, loss[end], price, end)
            end = _nearest(distance, settled)
        for k in range(programs):
            if settled[k]:
                price[k] += distance[end] - distance[k]

        # Back along the chain, each mover takes the seat that the one before her left.
        seat = -1
        if end < programs:
            seat = first[end] + count[end]
            count[end] += 1
        while True:
            origin, mover, vacated = previous[end], entrant, -1
            if origin >= 0:
                least = np.inf
                for place in range(first[origin], first[origin] + count[origin]):
                    there = surplus[members[place], end] if end < programs else 0.0
                    if surplus[members[place], origin] - there < least:
                        least, vacated = surplus[members[place], origin] - there, place
                mover = members[vacated]
            assignment[mover] = end if end < programs else -1
            if end < programs:
                members[seat] = mover
                loss[end] = np.inf
                for place in range(first[end], first[end] + count[end]):
                    _join(loss[end], surplus[members[place]], end)
            if origin < 0:
                break
            end, seat = origin, vacated
    return assignment, price[:programs]


@kernel
def losses(surplus: Floats, assignment: Ints) -> Floats:
    """(programs, programs + 1): `loss` for a given assignment."""
    programs = surplus.shape[1]
    loss = np.full((programs, programs + 1), np.inf)
    for resident, program in enumerate(assignment):
        if program >= 0:
            _join(loss[program], surplus[resident], program)
    return loss


@kernel
def highest_prices(loss: Floats, lowest: Floats, has_room: Flags) -> Floats:
    """The highest prices that clear the market, given the lowest.

    A price can rise until a resident would leave for a free seat or for no match, perhaps by way
    of other programs whose prices rise too: one more shortest path, taken backwards.
    """
    programs = len(lowest)
    inward = np.ascontiguousarray(loss.T)
    rise = np.where(has_room, 0.0, np.maximum(inward[programs] - lowest, 0.0) + 0.0)
    previous, settled = np.empty(programs, np.int64), np.zeros(programs, np.int64)
    for _ in range(programs):
        origin = _nearest(rise, settled)
        settled[origin] = _SETTLED
        _relax(rise, previous, inward[origin], -lowest, origin)
    return lowest + rise
