"""Grouping residents, or programs, who have the same value in every pair.

Such a group is called a *location*, because it usually is one. A thousand residents from twenty
towns need twenty rows of distances, and not a thousand.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.model.market import PairValues

_PAIRS_AT_ONCE = 2**18


class Locations(NamedTuple):
    """One side of a market, grouped by location.

    Attributes:
        examples: (locations,), the row in that side's table of one member of each.
        of_member: (members,), each resident's or program's location.
    """

    examples: Ints
    of_member: Ints

    @classmethod
    def of(cls, keys: Sequence[Floats | Ints], rows: Ints) -> "Locations":
        """Group these rows of a table. Each key has a value for every row of that table."""
        values = np.column_stack([key[rows] for key in keys])
        _, first, of_member = np.unique(values, axis=0, return_index=True, return_inverse=True)
        return cls(rows[first], of_member.ravel())


def chosen_from(
    residents: Locations, programs: Locations, capacity: Ints, available: PairValues | None
) -> Flags:
    """Flag the pairs of locations in which some resident could take a seat at some program."""
    shape = len(residents.examples), len(programs.examples)
    with_seats = np.flatnonzero(capacity > 0)
    if available is None:
        return np.broadcast_to(np.isin(np.arange(shape[1]), programs.of_member[with_seats]), shape)
    flags = np.zeros(shape, dtype=bool)
    everyone = np.arange(len(residents.of_member))
    for part in pieces(len(everyone), len(with_seats)):
        who, where = np.nonzero(available.at(everyone[part, None], with_seats))
        flags[residents.of_member[part][who], programs.of_member[with_seats[where]]] = True
    return flags


def pieces(rows: int, columns: int) -> Iterator[slice]:
    """Cut a matrix's rows into pieces that are small enough for any temporary array."""
    step = max(1, _PAIRS_AT_ONCE // max(columns, 1))
    return (slice(first, first + step) for first in range(0, rows, step))


def compressed(values: PairValues) -> PairValues:
    """Merge the locations whose values turn out to be equal.

    Locations are numbered by their first member, so the result depends only on the value of each
    pair, and not on the kind of table or expression that gave it.
    """
    rows, resident_location = _distinct(values.table, values.resident_location)
    columns, program_location = _distinct(values.table.T, values.program_location)
    return PairValues(values.table[np.ix_(rows, columns)], resident_location, program_location)


def _distinct(table: Any, location: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows of a table, and each member's position among them."""
    members = np.sort(np.unique(location, return_index=True)[1])
    numbers: dict[bytes, int] = {}
    kept: list[int] = []
    number = np.zeros(len(table), dtype=np.int64)
    for row in location[members]:
        number[row] = numbers.setdefault(table[row].tobytes(), len(numbers))
        if len(numbers) > len(kept):
            kept.append(row)
    return np.array(kept), number[location]
