"""The assignment game, solved by successive shortest paths.

The problem is to assign residents i to programs j so that the sum of surplus[i, j] is greatest, and
to find prices at which every resident's own program gives her the highest surplus[i, j] - price[j].

Residents enter one at a time. If an entrant takes a seat at a full program, one of its residents
must move to another, and so on until someone takes a free seat or is left unmatched. With

    loss[j, k] = the least, over the residents i of program j, of surplus[i, j] - surplus[i, k]

a move from j to k costs loss[j, k] + price[k] - price[j], which is never negative. Dijkstra's
algorithm finds the cheapest chain of moves. Its nodes are programs rather than seats, which keeps
the graph small. The full programs that it passed then raise their prices just enough that nobody
wants to move. Prices start at zero and rise only when they must, so they end as the lowest that
clear the market.

One extra node, the last, stands for being unmatched. It has no surplus and no price, and has room
for everyone.
"""

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.runtime.jit import kernel

# Marks a node whose distance is final. Any distance's bits, OR this, give the largest integer.
_SETTLED = np.iinfo(np.int64).max


@kernel
def _add_to_losses(loss: Floats, surplus: Floats, program: int) -> None:
    """Update a program's row of `loss`, in place, for one more resident of that program.

    Args:
        loss: (programs + 1,), the program's row.
        surplus: (programs,), the resident's surplus at every program.
        program: The index of her program.
    """
    for k in range(len(surplus)):
        loss[k] = min(loss[k], surplus[program] - surplus[k])
    loss[-1] = min(loss[-1], surplus[program])


@kernel
def _nearest_unsettled(distance: Floats, settled: Ints) -> int:
    """Return the node with the least `distance` among those whose `settled` is 0.

    Distances are at least zero, so their bits, read as integers, sort in the same order. The
    compiler can use vector instructions for a minimum of integers, but not for one of floats.
    """
    bits = distance.view(np.int64)
    least = _SETTLED
    for k in range(len(bits)):
        least = min(least, bits[k] | settled[k])
    nearest = -1  # the last among equals, which favours stopping at "unmatched"
    for k in range(len(bits)):
        nearest = max(nearest, k if bits[k] | settled[k] == least else -1)
    return nearest


@kernel
def _relax(distance: Floats, previous: Ints, loss: Floats, price: Floats, origin: int) -> None:
    """Take one step of Dijkstra's algorithm: shorten each path that is shorter by way of `origin`.

        distance[k] = min(distance[k], distance[origin] + loss[k] + price[k] - price[origin])

    `loss` is the row of `origin`, and `previous[k]` becomes `origin` where the path changes. A
    move's cost is held at zero or more: rounding can make it slightly negative, and allow a cycle.
    """
    origin_distance, origin_price = distance[origin], price[origin]
    for k in range(len(distance)):
        via_origin = origin_distance + max(loss[k] + price[k] - origin_price, 0.0)
        closer = via_origin < distance[k]
        previous[k] = origin if closer else previous[k]
        distance[k] = via_origin if closer else distance[k]


@kernel
def assign_by_paths(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats]:
    """Find the assignment with the greatest total surplus, and the lowest prices that support it.

    Args:
        surplus: (residents, programs). ``-inf`` marks an unavailable pair.
        capacity: (programs,). Every program must have at least one seat.

    Returns:
        (residents,), the index of each one's program or -1, and (programs,), the prices.
    """
    residents, programs = surplus.shape
    # All seats are numbered in one sequence, program by program.
    first_seat = np.cumsum(capacity) - capacity
    occupant = np.empty(capacity.sum(), np.int64)
    filled = np.zeros(programs, np.int64)
    assignment = np.full(residents, -1)
    loss = np.full((programs, programs + 1), np.inf)
    price = np.zeros(programs + 1)
    distance = np.empty(programs + 1)
    previous = np.empty(programs + 1, np.int64)
    settled = np.empty(programs + 1, np.int64)

    for entrant in range(residents):
        # A node starts at the payoff that the entrant gives up by going there and not to her best.
        best_payoff = 0.0
        for k in range(programs):
            best_payoff = max(best_payoff, surplus[entrant, k] - price[k])
        for k in range(programs):
            distance[k] = abs(best_payoff - (surplus[entrant, k] - price[k]))
        distance[programs] = abs(best_payoff)
        previous[:] = -1
        settled[:] = 0
        # Settle full programs, nearest first, until the nearest node has room.
        end = _nearest_unsettled(distance, settled)
        while end < programs and filled[end] == capacity[end]:
            settled[end] = _SETTLED
            _relax(distance, previous, loss[end], price, end)
            end = _nearest_unsettled(distance, settled)
        for k in range(programs):
            if settled[k]:
                price[k] += distance[end] - distance[k]

        # Walk the chain backwards. The resident of `origin` who loses least moves to `end`, and
        # her seat is the next to be filled. The entrant takes the last seat that is vacated.
        seat = -1
        if end < programs:
            seat = first_seat[end] + filled[end]
            filled[end] += 1
        while True:
            origin, mover, vacated = previous[end], entrant, -1
            if origin >= 0:
                least_loss = np.inf
                for other_seat in range(first_seat[origin], first_seat[origin] + filled[origin]):
                    surplus_at_end = surplus[occupant[other_seat], end] if end < programs else 0.0
                    if surplus[occupant[other_seat], origin] - surplus_at_end < least_loss:
                        least_loss, vacated = (
                            surplus[occupant[other_seat], origin] - surplus_at_end,
                            other_seat,
                        )
                mover = occupant[vacated]
            assignment[mover] = end if end < programs else -1
            if end < programs:
                occupant[seat] = mover
                loss[end] = np.inf
                for other_seat in range(first_seat[end], first_seat[end] + filled[end]):
                    _add_to_losses(loss[end], surplus[occupant[other_seat]], end)
            if origin < 0:
                break
            end, seat = origin, vacated
    return assignment, price[:programs]


@kernel
def losses(surplus: Floats, assignment: Ints) -> Floats:
    """Compute the matrix `loss`, (programs, programs + 1), for a given assignment.

    `surplus` is (residents, programs), and `assignment` holds each resident's program or -1. The
    row of a program with no residents is infinite.
    """
    programs = surplus.shape[1]
    loss = np.full((programs, programs + 1), np.inf)
    for resident, program in enumerate(assignment):
        if program >= 0:
            _add_to_losses(loss[program], surplus[resident], program)
    return loss


@kernel
def highest_prices(loss: Floats, lowest: Floats, has_room: Flags) -> Floats:
    """Return the highest prices that clear the market, given the lowest.

    A program with a free seat cannot raise its price. Any other can until one of its residents
    would leave, either for no match or for a program k whose price has risen too:

        rise[j] = min(loss[j, unmatched] - lowest[j],
                      the least over k of loss[j, k] + lowest[k] + rise[k] - lowest[j])

    That is a shortest-path problem with every move reversed, which Dijkstra's algorithm solves.

    Args:
        loss: (programs, programs + 1), from `losses`.
        lowest: (programs,), the lowest prices.
        has_room: (programs,), whether the program has a free seat.
    """
    programs = len(lowest)
    loss_into = np.ascontiguousarray(loss.T)
    # Adding 0.0 turns -0.0 into 0.0, whose bits sort correctly.
    rise = np.where(has_room, 0.0, np.maximum(loss_into[programs] - lowest, 0.0) + 0.0)
    previous, settled = np.empty(programs, np.int64), np.zeros(programs, np.int64)
    for _ in range(programs):
        origin = _nearest_unsettled(rise, settled)
        settled[origin] = _SETTLED
        _relax(rise, previous, loss_into[origin], -lowest, origin)
    return lowest + rise
