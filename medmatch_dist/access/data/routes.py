"""Reading a table that has a row for each origin and destination, such as ``distances``."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from medmatch_dist.access.spec import Columns
from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.checks.collector import is_collecting
from medmatch_dist.data.table import Table
from medmatch_dist.data.table.pairs import refuse_matrix, warn_of_no_route
from medmatch_dist.data.table.review import Comparison
from medmatch_dist.errors import InputError


def available_rows(table: Table, columns: Columns) -> Flags:
    """Flag the rows of a table of pairs or of routes that are not marked as unavailable."""
    column = columns.available or "available"
    if column not in table:
        return np.ones(len(table), dtype=bool)
    problem = "write 1 or 0. If the column does not say which pairs could match, rename it."
    try:
        flags = table.numbers(column)
    except InputError:
        wrong = ~np.isin(table.text(column), ("0", "1", "True", "False"))
        raise table.error(column, wrong, problem) from None
    if (wrong := ~np.isin(flags, (0, 1))).any():
        raise table.error(column, wrong, problem)
    if not flags.any():
        raise table.error(column, flags == 0, "no pair is available. Write 1 for those that are.")
    return flags == 1


def open_routes(table: Table, columns: Columns, sides: Iterable[tuple[Table, str]] = ()) -> Table:
    """Return the routes that can be travelled. One that is unavailable counts as having no row.

    `sides` are the other tables that name locations, each with its column of them.
    """
    ends = columns.origin, columns.destination
    refuse_matrix(table, ends, sides)
    routes = pd.MultiIndex.from_arrays([table.ids(end) for end in ends])
    if routes.has_duplicates:
        problem = "a pair of locations is listed twice. Keep one row."
        raise table.error(columns.destination, routes.duplicated(keep=False), problem)
    is_open = available_rows(table, columns)
    return table if is_open.all() else table.take(is_open)


def route_values(
    routes: Table, column: str, columns: Columns, comparison: Comparison | None = None
) -> Floats:
    """Read a column of `open_routes` as numbers. See `Table.numbers` for `comparison`."""
    values = routes.numbers(column, comparison)
    if is_collecting():
        ends = routes.text(columns.origin), routes.text(columns.destination)
        warn_of_no_route(routes, column, values, *ends)
    return values
