"""Reading the columns that have a fixed role in a model, such as ids and markets."""

from collections.abc import Sequence

import pandas as pd

from medmatch_dist.arrays import Labels
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, suggest

ONLY_MARKET = "all"  # the market's name when the data have no market column


def if_present(role: str, *tables: Table) -> str | None:
    """Return `role` if any of the tables has a column of that name, which is its default."""
    holders = [table for table in tables if table.has_one(role)]
    return role if holders else None


def unique_ids(table: Table, column: str, market: Labels, role: str) -> Labels:
    """Return a column of ids, and refuse one that appears twice in a market."""
    ids = table.ids(column)
    repeated = pd.MultiIndex.from_arrays([market, ids]).duplicated(keep=False)
    if repeated.any():
        first = "" if role == "resident" else f" ({ids[repeated][0]!r} is the first)"
        raise table.error(
            column,
            repeated,
            f"a {role} is listed twice in one market{first}. Keep one "
            "row for each or, if these are different markets, set market under [columns].",
        )
    return ids


def market_names(
    asked: Sequence[str | int], known: Sequence[str], key: str, what: str = "market"
) -> list[str]:
    """Check the markets that a job's `key` lists, and return them in the order of `known`."""
    labels = [as_label(name) for name in asked]
    for label in labels:
        if label not in known:
            raise InputError(f"{key}: there is no {what} {label!r}. {suggest(label, known)}")
    return [name for name in known if name in labels]
