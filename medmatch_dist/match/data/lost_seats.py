"""The seats that left with dropped residents.

They are kept apart from the capacity column, so that a term such as ``log(capacity)`` still
describes each program as the residents saw it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np

from medmatch_dist.arrays import Ints
from medmatch_dist.data.table import Table


@dataclass(frozen=True, eq=False)
class _Programs(Table):
    """The programs' table, with the number of seats that each row has lost, by its row number."""

    lost: Mapping[int, int] = field(default_factory=dict)


def lost_seats(programs: Table) -> Ints:
    """Return the number of dropped residents who had a seat at each program."""
    lost = programs.lost if isinstance(programs, _Programs) else {}
    return np.array([lost.get(row, 0) for row in programs.rows.tolist()], dtype=np.int64)


def with_lost_seats(programs: Table, more: Ints) -> Table:
    """Return the same table, with a record that each program has lost this many `more` seats."""
    lost = dict(zip(programs.rows.tolist(), (lost_seats(programs) + more).tolist(), strict=True))
    return _Programs(**{f.name: getattr(programs, f.name) for f in fields(Table)}, lost=lost)
