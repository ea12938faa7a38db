"""Taking residents or programs out of a market, so that the rest is still a stable match."""

from typing import Any

import numpy as np

from medmatch_dist.arrays import Flags
from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.match.data.sample import market_column, market_labels, matched_rows
from medmatch_dist.match.spec import Columns


def remove(
    columns: Columns,
    tables: dict[Any, Table],
    role: str,
    flags: Flags,
    missing_values: MissingValues,
) -> None:
    """Drop the flagged rows of the table ``tables[role]``, and adjust the other table to agree.

    A resident who is dropped takes her seat with her, so that it does not look empty. A program
    that is dropped takes its residents. `missing_values` keeps the account of what went.
    """
    residents, programs = tables["residents"], tables["programs"]
    market = market_column(residents, programs, columns)
    labels = (market_labels(table, market) for table in (residents, programs))
    match = matched_rows(residents, programs, columns.program, *labels)
    seats = 1.0 * np.bincount(match[match >= 0], minlength=len(programs))
    if column := columns.capacity or if_present("capacity", programs):
        known = ~programs.missing(column)
        seats[~known] = np.nan
        seats[known] = programs.take(known).numbers(column) if known.any() else 0
    if role == "programs":
        missing_values.drop(tables, "programs", flags, np.nansum(seats[flags]))
        missing_values.drop(tables, "residents", (match >= 0) & flags[match])
        return
    leaving = np.bincount(match[flags & (match >= 0)], minlength=len(programs))
    missing_values.drop(tables, "residents", flags, leaving.sum())
    if column:
        tables["programs"] = programs.assign(column, seats - np.minimum(leaving, seats.clip(0)))
