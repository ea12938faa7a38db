"""The assignment game in a large market, solved from the prices of a sample of its residents.

`flow_kernel.py` starts from prices of zero. That is slow when most residents want the same few
programs, because each entrant then pushes up most prices. A market with a quarter of the
residents and of the seats has nearly the same prices, and `rebalance_kernel.py` soon corrects them.
The sample's own prices come from a sample of the sample, and so on.

The sample affects only the time. The result is kept if it is the only equilibrium assignment.
Otherwise `flow_kernel.py` solves the market after all, so that ties are broken by one rule.
"""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.solvers.choices import best_choices, highest_bids, payoffs
from medmatch_dist.match.solvers.flow_kernel import assign_by_paths
from medmatch_dist.match.solvers.rebalance_kernel import rebalance

_LARGE = 600  # the fewest residents and seats for which samples are used
_FIRST_SAMPLE = 200  # the most residents in the sample that is solved from prices of zero
_GROWTH = 4  # each sample is this many times as large as the one before
_TIE = 1e-11  # payoffs this close, as a share of the largest, may differ by rounding alone


def assign(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats]:
    """Return what `assign_by_paths` would, to rounding in the prices, by the quicker route."""
    if _gains_from_samples(surplus, capacity):
        found = _from_samples(surplus, capacity)
        if found is not None and _is_only_equilibrium(surplus, capacity, *found):
            return found
    return assign_by_paths(surplus, capacity)


def _gains_from_samples(surplus: Floats, capacity: Ints) -> bool:
    """Return whether the market is of the kind in which samples were measured to save time.

    It is large, and has no more programs than residents. Nearly everyone wants a seat, a good share
    can have one, and most of those cannot have their first choice.
    """
    residents, programs = surplus.shape
    placed = min(residents, capacity.sum())
    if placed < max(_LARGE, 0.4 * residents) or programs > residents:
        return False
    first = surplus.argmax(axis=1)
    demand = np.bincount(first[surplus[np.arange(residents), first] > 0], minlength=programs)
    at_first_choice = np.minimum(demand, capacity).sum()
    return bool(demand.sum() >= 0.8 * residents and at_first_choice <= placed / 2)


def _from_samples(surplus: Floats, capacity: Ints) -> tuple[Ints, Floats] | None:
    """Solve ever larger samples and then the market. Return None if that is best given up."""
    step = _GROWTH
    while len(surplus) > step * _FIRST_SAMPLE:
        step *= _GROWTH
    price = _first_prices(surplus[::step], _share_of_seats(capacity, step))
    while price is not None:
        step //= _GROWTH
        choice, _ = best_choices(surplus, price)
        if step == 1:
            return rebalance(surplus, capacity, choice, price, len(choice) // 2)
        # The sample takes its share of each program's residents and seats. Both are counted off in
        # order of price, so what one program loses to rounding goes to another that is like it.
        by_price = np.argsort(price, kind="stable")
        rank = np.argsort(by_price)
        rows = np.argsort(np.append(rank, -1)[choice], kind="stable")[step // 2 :: step]
        seats = _share_of_seats(capacity[by_price], step)[rank]
        found = rebalance(surplus[rows], seats, choice[rows], price, len(rows) // 2)
        price = None if found is None else found[1]
    return None


def _share_of_seats(capacity: Ints, step: int) -> Ints:
    """Return each program's seats, if one is kept in every `step` of all the market's seats."""
    return np.diff((np.cumsum(capacity) + step // 2) // step, prepend=0)


def _first_prices(sample: Floats, seats: Ints) -> Floats | None:
    """Return the smallest sample's prices, or None if it has ties, since the market then will."""
    offered = seats > 0
    surplus = sample.compress(offered, axis=1)
    assignment, lowest = assign_by_paths(surplus, seats[offered])
    if not _is_only_equilibrium(surplus, seats[offered], assignment, lowest):
        return None
    price = highest_bids(sample, payoffs(surplus, lowest, assignment))
    price[offered] = lowest
    return price


def _is_only_equilibrium(surplus: Floats, capacity: Ints, assignment: Ints, price: Floats) -> bool:
    """Return whether everyone is at a best program, and no other assignment is as good.

    Another would be as good if residents could move round a cycle of programs, each to one that she
    likes as much as her own. An empty seat can close a cycle, by moving to any program that charges
    nothing. So the programs with an empty seat count as one node, together with being unmatched.
    """
    programs = len(capacity)
    payoff = payoffs(surplus, price, assignment)
    slack = _TIE * (payoff.max(initial=0.0) + price.max(initial=0.0))
    lead = payoff - best_choices(surplus, price, assignment)[1]
    if not (lead >= -slack).all():
        return False
    filled = np.bincount(assignment + 1, minlength=programs + 1)[1:]
    node = np.append(np.where(filled < capacity, programs, np.arange(programs)), programs)

    torn = np.flatnonzero(lead <= slack)
    net = np.column_stack([surplus[torn] - price, np.zeros(len(torn))])
    net[np.arange(len(torn)), assignment[torn]] = -np.inf
    resident, option = np.nonzero(net >= payoff[torn, None] - slack)
    free = np.flatnonzero((price <= slack) & (filled == capacity))
    origin = np.append(node[assignment[torn[resident]]], np.full(len(free), programs))
    target = np.append(node[option], free)
    moves = coo_array((np.ones(len(origin)), (origin, target)), shape=(programs + 1,) * 2)
    _, component = connected_components(moves, connection="strong")
    return not (component[origin] == component[target]).any()
