"""Removal of patient types or physicians that lack a value, for ``missing = "drop"``."""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.data.sample import market_columns, market_labels
from medmatch_dist.access.spec import Columns
from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.roles import unique_ids
from medmatch_dist.data.table import Table


def remove(
    columns: Columns,
    tables: dict[Any, Table],
    role: str,
    is_removed: Flags,
    missing_values: MissingValues,
) -> None:
    """Remove the flagged rows of the table `role`, together with those matched to them.

    The partners are subtracted from the other side's counts or capacities. That leaves everyone
    else's number unmatched, and so their waiting, as it was.
    """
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

    own_rows, partner_rows = rows_of_pairs(role), rows_of_pairs(other)
    is_removed_pair = (own_rows >= 0) & is_removed[own_rows] & (partner_rows >= 0)
    leaving = np.bincount(
        partner_rows[is_removed_pair],
        pairs.numbers(columns.matches)[is_removed_pair],
        len(tables[other]),
    )
    totals = {side: tables[side].numbers_or_nan(sides[side][1]) for side in sides}
    capacity = leaving.sum() if role == "patients" else np.nansum(totals[role][is_removed])
    missing_values.drop(tables, role, is_removed, float(capacity))
    missing_values.drop(tables, "pairs", is_removed_pair)
    rest = totals[other] - leaving
    rest[np.abs(rest) < 1e-9 * totals[other]] = 0
    tables[other] = tables[other].assign(sides[other][1], rest)
