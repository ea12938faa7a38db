"""What the models share in reading a table that has a row for each pair, of people or of places."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.checks import codes
from medmatch_dist.data.checks.availability import rules_out
from medmatch_dist.data.checks.collector import is_collecting, is_first_check
from medmatch_dist.data.checks.routes import Trips
from medmatch_dist.data.table.cells import as_label, column_key
from medmatch_dist.data.table.table import Table
from medmatch_dist.data.table.unchecked import hint
from medmatch_dist.data.warning_kinds import pairs as kinds
from medmatch_dist.errors import InputError

_TWO_VALUES = frozenset({"0", "1", "true", "false", "yes", "no", "y", "n", "t", "f", ""})


def refuse_matrix(
    table: Table, ends: Sequence[str], sides: Iterable[tuple[Table, str]] = ()
) -> None:
    """Refuse a table that lacks one of the columns `ends` because it is laid out as a matrix.

    Its columns are then named after the cells of its first column, or after the ids in the `sides`,
    each of which is another table and its column.
    """
    if all(end in table for end in ends):
        return
    ids = set(table.frame.iloc[:, 0])
    for side, column in sides:
        if column in side:
            ids |= set(side.text(column))
    keys = {column_key(label) for label in ids}
    keys |= {f"x{key}" for key in keys}  # R puts an X before a name that starts with a digit
    names = [name for name in table.frame.columns if column_key(name) in keys]
    if len(names) >= 2 and (len(names) > 5 or 2 * len(names) >= len(table.frame.columns)):
        raise InputError(
            f"{table.source} is a matrix, with columns such as {names[0]!r} and {names[1]!r}. It "
            f"needs a row for each pair, with the columns {ends[0]!r} and {ends[1]!r}, and one for "
            "the value. Reshape it with melt in pandas, pivot_longer in R, or reshape long in "
            "Stata."
        )


def availability_columns(named: str | None, *tables: Table) -> list[str | None]:
    """Return each table's column that says which pairs are available, or None if it has none.

    `named` is the key ``columns.available``. At least one of the tables must have that column.
    """
    if named is not None and not any(named in table for table in tables):
        where = " or ".join(table.source for table in tables)
        raise InputError(f"{where} has no column {named!r}. {hint(named, *tables)}")
    column = named or "available"
    return [column if table.has_one(column) else None for table in tables]


def warn_of_unread_availability(
    table: Table, read: Collection[str], is_open: Flags, is_matched: Flags, is_restricted: bool
) -> None:
    """Warn of each column that seems to say which pairs are available, and is not among the `read`.

    `is_open` flags the rows that count as available, and `is_matched` those that have a match.
    `is_restricted` says whether the job already has a column of availability.
    """
    if not is_collecting() or not is_matched[is_open].any():
        return
    skipped, rows = set(map(column_key, read)), np.flatnonzero(is_open)
    for name, cells in table.frame.items():
        if column_key(name) in skipped or cells.iloc[rows[:1000]].astype(str).nunique() > 2:
            continue
        alone = Table(table.source, cells.iloc[rows].astype(str).to_frame(), table.rows[rows])
        labels = np.where(alone.missing(name), "", alone.text(name))
        levels, names = pd.factorize(labels, sort=True)
        if len(names) != 2 or not {label.casefold() for label in names} <= _TWO_VALUES:
            continue
        avoided = np.bincount(levels, is_matched[rows]).argmin()
        if not rules_out(name, levels == avoided, is_matched[rows]):
            continue
        remedy = "mark"
        if not is_restricted:
            remedy = "add"
            if names[avoided] in ("0", "False") and names[1 - avoided] in ("1", "True"):
                remedy = "name"
        alone.warn(kinds.UNREAD_AVAILABILITY, name, levels == avoided, remedy=remedy)


def warn_of_no_route(
    table: Table, column: str, values: Floats, origins: Ints | Labels, destinations: Ints | Labels
) -> None:
    """Warn of the `values` of a column that seem to be a routing program's code for no route.

    The two ends of each row are the names of locations, or else codes for the two sides.
    """
    if not is_first_check((table.source, column, "routes", len(table), int(table.rows.sum()))):
        return
    first, second = (pd.factorize(end, sort=True)[0] for end in (origins, destinations))
    is_same_place = (origins == destinations) & (origins.dtype == object)
    rows = Trips(first, second, values, column, is_same_place).without_route()
    real, levels = table.not_missing(column), np.unique(values[rows])
    # A usual code for a missing value, such as 9999, has a warning of its own.
    settled = [*codes.outlying_codes(values), *(v for v in levels if as_label(v) in real)]
    if (rows := rows & ~np.isin(values, settled)).any():
        signs = {"0": values == 0, "negative": values < 0, "far above all the others": values > 0}
        what = " or ".join(sign for sign, flags in signs.items() if flags[rows].any())
        table.warn(kinds.NO_ROUTE, column, rows, value=what)
