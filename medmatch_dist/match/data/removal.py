"""Taking residents or programs out of a market, so that the rest is still a stable match."""

from typing import Any

import numpy as np

from medmatch_dist.arrays import Flags, seats_taken
from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table
from medmatch_dist.match.data.lost_seats import lost_seats, with_lost_seats
from medmatch_dist.match.data.sample import market_column, market_labels, matched_rows
from medmatch_dist.match.spec import Columns

REMOVING_A_RESIDENT = "remove the row and lower the capacity of her program, if any, by one"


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

    That holds with an observed order too. Keeping her seat open until her turn is less accurate,
    because the likelihood would see her program close without counting her choice in its favour.
    """
    residents, programs = tables["residents"], tables["programs"]
    market = market_column(residents, programs, columns)
    labels = (market_labels(table, market) for table in (residents, programs))
    match = matched_rows(residents, programs, columns.program, *labels)
    if role == "residents":
        leaving = seats_taken(match[flags], len(programs))
        missing_values.drop(tables, "residents", flags, leaving.sum())
        tables["programs"] = with_lost_seats(programs, leaving)
        return
    seats = 1.0 * seats_taken(match, len(programs))
    if column := columns.capacity or if_present("capacity", programs):
        seats = np.maximum(programs.numbers_or_nan(column) - lost_seats(programs), 0)
    missing_values.drop(tables, "programs", flags, np.nansum(seats[flags]))
    missing_values.drop(tables, "residents", (match >= 0) & flags[match])
