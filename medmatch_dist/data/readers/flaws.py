"""Cells that cannot be read, which stop a job only if it uses them.

A file is read before the job says which columns it needs. So a reader only marks such cells, and
the table refuses them when they are asked for.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.data.files import setting
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, listing

BAD_DATE = "a date or time that is infinite, or outside the years 1 to 9999. Correct it."
NESTED = "holds lists, matrices or other objects. Split it into columns of numbers or text."


def bad_text(encoding: str) -> str:
    remedy = setting("encoding", '"cp1250"')
    return (
        f"not {encoding.upper()} text. Correct it or, if the file has another code page, {remedy} "
        "with its own."
    )


def bad_zone(zone: str) -> str:
    return f"the time zone {zone!r} is unknown. Convert the times to UTC, or to text."


class Flaw(NamedTuple):
    """What is wrong with some cells of one column.

    Attributes:
        where: The rows at fault, among those of the table as it is read.
        problem: What to tell the user, with a remedy.
        spoils_column: Whether the other rows could not be read either.
    """

    where: Flags
    problem: str
    spoils_column: bool = False


@dataclass(frozen=True, eq=False)
class _FlawedTable(Table):
    """A table with, for some columns, a flaw and the numbers of the rows at fault."""

    flaws: Mapping[str, tuple[Flaw, Ints]] = field(default_factory=dict)

    def cells(self, column: str) -> pd.Series:
        self._refuse_flaws(column)
        return super().cells(column)

    def missing(self, column: str) -> Flags:
        self._refuse_flaws(column)
        return super().missing(column)

    def _refuse_flaws(self, column: str) -> None:
        if (name := self.named(column)) in self.flaws:
            flaw, rows = self.flaws[name]
            where = np.isin(self.rows, rows)
            if where.any():
                raise self.error(column, where, flaw.problem)
            if flaw.spoils_column:  # the rows at fault have been filtered out
                raise self.error(column, np.ones(len(self), dtype=bool), flaw.problem)


def with_flaws(table: Table, flaws: Mapping[str, Flaw]) -> Table:
    """Return a table that has just been read, as one that refuses the flawed cells."""
    flaws = {name: flaw for name, flaw in flaws.items() if flaw.where.any()}
    if not flaws:
        return table
    table.reading.remarks.append(
        f"{table.source}: some cells of {listing(map(repr, flaws))} cannot be read. That is an "
        "error only where the job uses them."
    )
    return _marked(table, flaws)


def with_lost_column(table: Table, column: str, error: InputError) -> Table:
    """Add a column that could not be copied from another table, and gives `error` if it is read."""
    flaw = Flaw(np.ones(len(table), dtype=bool), f"it is copied from {error}", spoils_column=True)
    return _marked(table.assign(column, None), {column: flaw})


def _marked(table: Table, flaws: Mapping[str, Flaw]) -> Table:
    marks = dict(table.flaws) if isinstance(table, _FlawedTable) else {}
    marks |= {name: (flaw, table.rows[flaw.where]) for name, flaw in flaws.items()}
    return _FlawedTable(table.source, table.frame, table.rows, table.reading, marks)


class Decoder:
    """Decodes a file's texts, and remembers those that are not in its `encoding`."""

    def __init__(self, encoding: str) -> None:
        self.encoding = encoding
        self._failed: set[str] = set()

    def text(self, content: bytes, encoding: str | None = None) -> str:
        """Return the text, with a mark in place of any bytes that the encoding lacks."""
        try:
            return content.decode(encoding or self.encoding)
        except UnicodeError:
            self._failed.add(text := content.decode(encoding or self.encoding, "replace"))
            return text

    def flaws(self, table: Table) -> dict[str, Flaw]:
        """Find the cells whose text or value label failed. A column's name that did is refused."""
        found, problem = {}, bad_text(self.encoding)
        for name, cells in table.frame.items() if self._failed else ():
            if name in self._failed:
                raise InputError(f"{table.source}, the name of column {name!r}: {problem}")
            labels = table.reading.written_labels.get(name, {})
            codes = {code for code, label in labels.items() if label in self._failed}
            if codes or cells.dtype.kind == "O":
                rows, values = pd.factorize(cells, use_na_sentinel=False)
                is_bad = [value in self._failed or as_label(value) in codes for value in values]
                found[name] = Flaw(np.array(is_bad)[rows], problem)
        return found


def sound_columns(table: Table) -> list[str]:
    """Return the names of the columns that have no flaws."""
    flaws = table.flaws if isinstance(table, _FlawedTable) else {}
    return [name for name in table.frame.columns if name not in flaws]


def outside_calendar(seconds: np.ndarray) -> Flags:
    """Flag the times, in seconds since 1970, that are outside the years 1 to 9999."""
    return (seconds < -62_135_596_800) | (seconds >= 253_402_300_800)
