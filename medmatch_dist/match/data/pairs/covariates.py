"""Reading one column of the ``pairs`` or the ``distances`` table.

Such a table can have millions of rows, and may be blank wherever a pair could not be chosen. The
arrays made here have a value for each of its rows, which is NaN if the row is blank or is not read.
They end with one more NaN, which the row -1 of an absent pair picks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.checks.collector import is_collecting
from medmatch_dist.data.numerals import looks_numeric
from medmatch_dist.data.table import Table
from medmatch_dist.data.table.pairs import warn_of_no_route
from medmatch_dist.match.data.pairs.tables import PairTable


@dataclass(frozen=True, eq=False)
class Covariate:
    """A column of a pair table."""

    pairs: PairTable
    column: str

    @cached_property
    def known(self) -> Flags:
        """Flag the rows that are read and have a value. A pair that is used must have one."""
        pairs = self.pairs
        blank = pairs.missing(self.column)
        if (wrong := pairs.used & blank).any():
            raise pairs.table.error(
                self.column,
                wrong,
                f"missing value for {pairs.named_pair(int(wrong.argmax()))}. Fill it in or, if she "
                "could not choose that program, mark the row with 0 in a column 'available'. "
                'Dropping a pair would change a choice set, so missing = "drop" does not apply.',
            )
        return pairs.readable & ~blank

    @cached_property
    def used_rows(self) -> Table:
        """The rows that some resident could choose. They decide which levels a category has."""
        return self.pairs.table.take(self.known & self.pairs.used)

    @cached_property
    def is_text(self) -> bool:
        table = self.used_rows
        if looks_numeric(table.take(np.array([0])).text(self.column)[0]):
            return table.is_categorical(self.column)  # which spares a look at every other cell
        return table.is_text(self.column)

    def numbers(self, comparison: Callable[[Floats], Flags] | None = None) -> Floats:
        """Read the column as numbers. `comparison` is as in `Table.numbers`."""
        values = np.full(len(self.known), np.nan)
        values[self.known] = self.pairs.table.take(self.known).numbers(self.column, comparison)
        if is_collecting() and self.pairs.used.any():
            used = self.pairs.used
            warn_of_no_route(self.used_rows, self.column, values[used], *self._ends)
        return np.append(values, np.nan)

    @property
    def _ends(self) -> list[Ints | Labels]:
        """The two ends of each of `used_rows`: its locations, or else codes for its two sides."""
        pairs = self.pairs
        ends = pairs.resident, pairs.program
        if pairs.role == "pairs":
            return [end.row_codes[pairs.used] for end in ends]
        market = "" if pairs.market_column is None else self.used_rows.text(pairs.market_column)
        return [market + "/" + self.used_rows.text(end.column) for end in ends]

    def by_label(self, values: Floats) -> Floats:
        """Extend values from `used_rows` to every row that has the same label as one of those."""
        return np.append(values, np.nan)[self._used_row]

    @cached_property
    def _used_row(self) -> Ints:
        """For each row, the first of `used_rows` that has its label, or -1."""
        codes = pd.factorize(self.pairs.table.text(self.column))[0]
        levels, first = np.unique(codes[self.pairs.used], return_index=True)
        of_code = np.full(codes.max() + 1, -1)
        of_code[levels] = first
        return np.append(np.where(self.known, of_code[codes], -1), -1)
