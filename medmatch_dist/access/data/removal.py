"""Taking patient types or physicians out of a market."""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.data.sample import market_columns, market_labels
from medmatch_dist.access.spec import Columns
from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.gaps import Gaps
from medmatch_dist.data.roles import unique_ids
from medmatch_dist.data.table import Table


def remove(columns: Columns, tables: dict[Any, Table], role: str, flags: Flags, gaps: Gaps) -> None:
    """Their partners go too, which leaves everyone else's unmatched count and waiting as it was."""
    keys = market_columns(columns, tables["patients"], tables["physicians"], tables["pairs"])
    sides = {
        "patients": (columns.type, columns.count),
        "physicians": (columns.physician, columns.capacity),
    }
    pairs, other = tables["pairs"], next(side for side in sides if side != role)

    def rows_of_pairs(side: str) -> Ints:
        market = market_labels(tables[side], keys)
        own = [market, unique_ids(tables[side], sides[side][0], market, side[:-1])]
        wanted = [market_labels(pairs, keys), pairs.ids(sides[side][0])]
        return pd.MultiIndex.from_arrays(own).get_indexer(pd.MultiIndex.from_arrays(wanted))

    mine, theirs = rows_of_pairs(role), rows_of_pairs(other)
    gone = (mine >= 0) & flags[mine] & (theirs >= 0)
    leaving = np.bincount(theirs[gone], pairs.numbers(columns.matches)[gone], len(tables[other]))
    totals = {side: _known(tables[side], sides[side][1]) for side in sides}
    capacity = leaving.sum() if role == "patients" else np.nansum(totals[role][flags])
    gaps.drop(tables, role, flags, float(capacity))
    gaps.drop(tables, "pairs", gone)
    rest = totals[other] - leaving
    rest[np.abs(rest) < 1e-9 * totals[other]] = 0
    tables[other] = tables[other].assign(sides[other][1], rest)


def _known(table: Table, column: str) -> Floats:
    values, known = np.full(len(table), np.nan), ~table.missing(column)
    if known.any():
        values[known] = table.take(known).numbers(column)
    return values
