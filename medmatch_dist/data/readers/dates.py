"""Showing a market as its date, where Stata or SAS stores that date as a number.

Both count days, months or the like from the start of 1960. The count stays the market's name inside
the model, because the name keys its random draws, joins it to other tables, and is what a job's
keys refer to. Only the tables of a result show the date in its place.
"""

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from medmatch_dist.data.table import Table

_EPOCH = datetime.datetime(1960, 1, 1)
# Each unit, and how the display formats that count in it begin. Stata's begin with %.
_FORMATS = {
    "milliseconds": r"%-?tc",
    "days": r"%-?t?d|(DATE|YYMMDD\w?|MMDDYY\w?|DDMMYY\w?|MONYY|YYMM\w?|YYQ\w?|[EB]8601DA)[\d.]*$",
    "weeks": r"%-?tw",
    "months": r"%-?tm",
    "quarters": r"%-?tq",
    "halves": r"%-?th",
    "seconds": r"(DATETIME|[EB]8601DT)[\d.]*$",
}
# For the units that divide a year: how many there are in one, and how a date is written.
_PARTS_OF_A_YEAR = {
    "weeks": (52, "{}w{:02}"),
    "months": (12, "{}-{:02}"),
    "quarters": (4, "{}q{}"),
    "halves": (2, "{}h{}"),
}


def units(formats: Mapping[str, str | None]) -> dict[str, str]:
    """Return the unit of each column whose display format is that of a date."""
    return {
        column: unit
        for column, written in formats.items()
        for unit, pattern in _FORMATS.items()
        if re.match(pattern, written or "")
    }


def as_date(stored: str, unit: str | None) -> str:
    """Write a stored count as a date. Anything that is not such a count is returned as it is."""
    if unit is None or not re.fullmatch(r"-?\d+", stored):
        return stored
    if unit in _PARTS_OF_A_YEAR:
        count, template = _PARTS_OF_A_YEAR[unit]
        years, part = divmod(int(stored), count)
        return template.format(_EPOCH.year + years, part + 1)
    try:
        return str(_EPOCH + datetime.timedelta(**{unit: int(stored)})).removesuffix(" 00:00:00")
    except OverflowError:
        return stored


def with_dates(
    shown: pd.DataFrame, tables: Iterable[Table], columns: Mapping[str, Any]
) -> pd.DataFrame:
    """Return a result's table with dates in its ``market`` and ``year``, where they are dated.

    `tables` are the user's, and `columns` holds the keys of the job's ``[columns]``.
    """
    known = {
        column.casefold(): unit
        for table in tables
        for column, unit in table.reading.date_units.items()
    }
    for role in "market", "year":
        names = columns.get(role) or role
        found = [
            known.get(name.casefold()) for name in ([names] if isinstance(names, str) else names)
        ]
        if role in shown and any(found):
            dated = {name: _dated_name(str(name), found) for name in shown[role].dropna().unique()}
            shown = shown.assign(**{role: shown[role].map(dated)})
    return shown


def _dated_name(name: str, found: list[str | None]) -> str:
    """Write the dates in a market's name, which joins the values of its columns with slashes."""
    parts = name.split("/")
    return "/".join(map(as_date, parts, found)) if len(parts) == len(found) else name
