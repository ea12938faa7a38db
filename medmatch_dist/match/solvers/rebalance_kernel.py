"""The assignment game, solved from prices that are nearly right.

Every resident starts at her best program at the given prices. Some programs then have too many
residents, and some that charge a price have too few. Each round finds the cheapest chains of moves
from the first kind to all others, as in `flow_kernel.py`, and changes the prices so that those
moves cost nothing. It then moves residents along as many of the chains as it can. Everyone stays at
a best program throughout, so the market is in equilibrium once no program has too many or too few.

An empty seat must be free. To ensure that, a seat that is to stay empty holds a vacancy, which
moves like a resident whose surplus is zero everywhere, and so is only found where the price is
zero. The last node stands for being unmatched, and has an endless supply of vacancies.

The inner loops add 0.0 to a minimum, and hold `previous` at `_START` or more. Neither changes a
value. Without them the compiler writes only the entries that change, with an instruction that is
several times slower on some processors.
"""

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.runtime.jit import kernel

_SETTLED = np.iinfo(np.int64).max
_START, _BROKEN = -1, -2  # in `previous`: a chain starts here, or nobody is left to move here
_VACANCY, _NOBODY = -1, -2  # in place of a resident's index


def rebalance(
    surplus: Floats, capacity: Ints, choice: Ints, start: Floats, rounds: int
) -> tuple[Ints, Floats] | None:
    """Find an assignment with the greatest total surplus, and the lowest prices that support it.

    Args:
        surplus: (residents, programs). ``-inf`` marks an unavailable pair.
        capacity: (programs,).
        choice: (residents,), each one's best program at the prices `start`, or -1 for none.
        start: (programs,), any prices of zero or more.
        rounds: The most rounds to try.

    Returns:
        Each resident's program or -1, and the prices. None if the rounds were too few.
    """
    unmatched, nodes = len(capacity), len(capacity) + 1
    node, price = np.where(choice < 0, unmatched, choice), np.append(start, 0.0)
    room = capacity - np.bincount(node, minlength=nodes)[:-1]
    vacancies = np.where(start == 0, np.maximum(room, 0), 0)
    excess = np.append(vacancies - room, (room - vacancies).sum())  # which sums to zero
    vacancies = np.append(vacancies, _SETTLED // 2)
    loss, changed = np.empty((nodes, nodes)), np.ones(nodes, dtype=bool)
    for _ in range(rounds):
        _update_losses(loss, changed, surplus, node, vacancies)
        is_last = not excess.any()
        # Chains that start at "unmatched" give how far each price can fall before someone moves.
        distance = np.where(np.arange(nodes) == unmatched if is_last else excess > 0, 0.0, np.inf)
        previous = _cheapest_chains(distance, loss, price)
        price += distance[unmatched] - distance
        if is_last:
            lowest = np.where(vacancies > 0, 0.0, np.maximum(price, 0.0))  # but for rounding
            return np.where(node == unmatched, -1, node), lowest[:-1]
        _move_along_chains(previous, loss, surplus, node, vacancies, excess, changed)
    return None


@kernel
def _update_losses(
    loss: Floats, changed: Flags, surplus: Floats, node: Ints, vacancies: Ints
) -> None:
    """Compute again the rows of `loss` that are flagged as `changed`, and clear the flags.

    `loss[j, k]` is the least that any resident or vacancy of node j loses by moving to node k.
    """
    residents, programs = surplus.shape
    for j in range(programs + 1):
        if changed[j]:
            for k in range(programs + 1):
                loss[j, k] = 0.0 if vacancies[j] else np.inf
    for i in range(residents):
        j = node[i]
        if changed[j]:
            own = surplus[i, j] if j < programs else 0.0
            for k in range(programs):
                loss[j, k] = min(loss[j, k], own - surplus[i, k]) + 0.0
            loss[j, programs] = min(loss[j, programs], own)
    for j in range(programs + 1):
        changed[j] = False


@kernel
def _cheapest_chains(distance: Floats, loss: Floats, price: Floats) -> Ints:
    """Run Dijkstra's algorithm from the nodes whose `distance` is 0, and fill in the others'.

    One pass both shortens the paths and finds the nearest unsettled node. It takes the least of
    integer keys, each of which is a distance's bits with the node's index in place of the last few.
    Distances that agree to about twelve digits can therefore be settled in either order.

    Returns:
        For each node, the one before it in its cheapest chain, or `_START`.
    """
    nodes, index_bits, origin = len(distance), 1, 0
    while index_bits < nodes:
        index_bits = 2 * index_bits + 1
    previous, tag = np.empty(nodes, np.int64), np.empty(nodes, np.int64)
    for k in range(nodes):
        previous[k], tag[k] = _START, k
        origin = k if distance[k] == 0 else origin
    for _ in range(nodes):
        tag[origin] = least = _SETTLED
        reached, offset = distance[origin], distance[origin] - price[origin]
        for k in range(nodes):
            via_origin = max(loss[origin, k] + price[k] + offset, reached)
            previous[k] = max(origin if via_origin < distance[k] else previous[k], _START)
            distance[k] = shortest = min(distance[k], via_origin) + 0.0
            least = min(least, np.float64(shortest).view(np.int64) & ~index_bits | tag[k])
        origin = least & index_bits
    return previous


@kernel
def _move_along_chains(
    previous: Ints,
    loss: Floats,
    surplus: Floats,
    node: Ints,
    vacancies: Ints,
    excess: Ints,
    changed: Flags,
) -> None:
    """Fill each node that has too few, for as long as its chain starts at one that has too many.

    A chain also needs, at each link, someone whose loss is still the one that the prices allow for.
    The first chain always has that, so every round makes progress. The last four arguments and
    `previous` are changed in place.
    """
    residents, programs = surplus.shape
    # The residents of node j, as the round begins, are first[j], following[first[j]] and so on.
    first, following = np.empty(programs + 1, np.int64), np.empty(residents, np.int64)
    for j in range(programs + 1):
        first[j] = _NOBODY
    for i in range(residents):
        following[i], first[node[i]] = first[node[i]], i
    mover = np.empty(programs + 1, np.int64)  # who is to move into each node of the chain

    for end in range(programs + 1):
        while excess[end] < 0:
            source = end
            while previous[source] >= 0:
                source = previous[source]
            if previous[source] == _BROKEN or excess[source] <= 0:
                break
            k = end
            while k != source:
                j = previous[k]
                i = _VACANCY if vacancies[j] and loss[j, k] == 0 else first[j]
                while i >= 0:
                    own = surplus[i, j] if j < programs else 0.0
                    other = surplus[i, k] if k < programs else 0.0
                    if node[i] == j and own - other == loss[j, k]:
                        break
                    i = following[i]
                if i == _NOBODY:
                    break
                mover[k], k = i, j
            if k != source:
                previous[k] = _BROKEN
                break

            excess[source] -= 1
            excess[end] += 1
            k = end
            while k != source:
                j = previous[k]
                if mover[k] == _VACANCY:
                    vacancies[j] -= 1
                    vacancies[k] += 1
                    changed[j] |= vacancies[j] == 0
                    changed[k] |= vacancies[k] == 1
                else:
                    node[mover[k]] = k
                    changed[j] = changed[k] = True
                k = j
