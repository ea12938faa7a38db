"""How the programs of a large market are arranged in columns, for `large_kernel.py`.

Each program has one column in a *tile* of programs that are alike in the slope channels. It has one
more in each *group* to which it belongs, which is the programs that have the same key, such as a
state. A good arrangement lets residents skip more tiles. It changes no choice but between programs
whose utilities are exactly equal.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.assignment.vector_code import LANES
from medmatch_dist.match.model.market import Market

_LEAST_CELLS = 1200  # with fewer, it is as quick to read them all
_MOST_SLOPES = 6  # with more, a tile's programs are too unlike for its bound to exclude much
_KEPT = 16  # orders of one market's programs


class Groups(NamedTuple):
    """The programs that share a key, in each place and mixed channel. Group 0 is empty.

    Attributes:
        of_programs: (groupings, programs). Channels that divide the programs alike, as when both
            compare the program's state, are one grouping.
        of_residents: (channels, residents), the group that has her key.
        starts: (groups + 1,), each group's first column, and then the number of columns. The tiles
            come before them all.
    """

    of_programs: Ints
    of_residents: Ints
    starts: Ints


_GROUPS: WeakKeyDictionary[Market, Groups] = WeakKeyDictionary()
_ORDERS: WeakKeyDictionary[Market, dict[bytes, Ints]] = WeakKeyDictionary()


def is_large(market: Market) -> bool:
    """Return whether `large_kernel.py` is the faster kernel for this market."""
    return market.distinct_cells >= _LEAST_CELLS and len(market.layout.counts[0]) <= _MOST_SLOPES


def groups_by_key(market: Market) -> Groups:
    """Return the market's groups, which are made once."""
    if market not in _GROUPS:
        _GROUPS[market] = _make_groups(market)
    return _GROUPS[market]


def _make_groups(market: Market) -> Groups:
    offered, terms = np.flatnonzero(market.capacity), market.layout.key_terms
    groupings: list[Ints] = []
    of_programs = np.zeros((len(terms), market.programs), np.uint32)
    of_residents = np.zeros((len(terms), market.residents), np.uint32)
    for channel, term in enumerate(terms):
        keys, own_keys = market.program_keys[term, offered], market.resident_keys[term]
        _, firsts, codes = np.unique(keys, return_index=True, return_inverse=True)
        # Naming a group by its first program shows when two channels have the same groups.
        grouping = firsts[codes]
        row = next((k for k, seen in enumerate(groupings) if (seen == grouping).all()), None)
        if row is None:
            row = len(groupings)
            of_programs[row, offered] = of_programs.max() + 1 + codes
            groupings.append(grouping)
        group_of_key = np.zeros(max(keys.max(), own_keys.max()) + 1, np.uint32)
        group_of_key[keys] = of_programs[row, offered]
        of_residents[channel] = group_of_key[own_keys]
    of_programs = of_programs[: len(groupings)]
    sizes = np.append(len(offered), np.bincount(of_programs[:, offered].ravel(), minlength=1))
    return Groups(of_programs, of_residents, np.cumsum(-(-sizes // LANES) * LANES))


def similar_together(
    market: Market, mean_tastes: Floats, random_channel: Ints, random_loading: Floats
) -> Ints:
    """Order the programs that have seats so that each tile is alike in the slope channels.

    A channel counts by the size of residents' weights in it. The arguments are those of `assign`.
    The sizes are rounded to powers of two, so that nearby parameters can reuse one order.
    """
    slopes = len(market.layout.counts[0])
    sizes = np.abs(mean_tastes).sum(axis=1, dtype=float)
    np.add.at(sizes, random_channel, np.abs(random_loading).sum(axis=1, dtype=float))
    sizes = np.nan_to_num(sizes[:slopes], posinf=0.0)
    shares = sizes / (sizes.max(initial=0.0) or 1.0)
    rounded = np.ldexp(shares > 0, np.frexp(shares)[1], dtype=float)

    orders, key = _ORDERS.setdefault(market, {}), rounded.tobytes()
    if key not in orders:
        if len(orders) == _KEPT:
            del orders[next(iter(orders))]
        values = rounded[:, None] * market.program_rows[:slopes]
        orders[key] = _split(np.flatnonzero(market.capacity), values)
    return orders[key]


def _split(programs: Ints, values: Floats) -> Ints:
    """Cut the programs in two at a whole number of tiles, along the channel that varies most."""
    if len(programs) <= LANES or not len(values):
        return programs
    own = values[:, programs]
    programs = programs[np.argsort(own[own.var(axis=1).argmax()], kind="stable")]
    middle = -(-len(programs) // LANES) // 2 * LANES
    return np.append(_split(programs[:middle], values), _split(programs[middle:], values))
