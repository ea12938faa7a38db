"""A user's table, whose columns are checked as they are read."""

import numpy as np

from medmatch_dist.arrays import Floats, Labels
from medmatch_dist.data.table import review
from medmatch_dist.data.table.amounts import read_numbers
from medmatch_dist.data.table.unchecked import UncheckedTable


class Table(UncheckedTable):
    """A table whose columns can be read as ids, labels or numbers, each with its own checks."""

    def ids(self, column: str) -> Labels:
        """Return the column as identifiers. A blank one is an error, and is never dropped."""
        codes, _, labels = found = self.distinct(column)
        if (is_blank := self._are_missing(column, labels)).any():
            problem = f"blank or missing id. Fill it in, or {self.reading.removal}."
            advice = self._advice_on_names(column, labels, is_blank)
            raise self.error(column, is_blank[codes], problem + advice)
        self.reading.id_columns.add(self.named(column))
        review.ids(self, column, found)
        return labels[codes]

    def labels(self, column: str) -> Labels:
        """Return the column as text. A missing value is an error."""
        found = self.distinct(column, complete=True)
        review.levels(self, column, found)
        return found.labels[found.codes]

    def numbers(self, column: str, comparison: review.Comparison | None = None) -> Floats:
        """Return the column as finite numbers. True and False are 1 and 0.

        Give the `comparison`, such as ``x == -9``, if the numbers enter only that. A code for a
        missing value is then no slip if the comparison tells it from the other values.
        """
        values = read_numbers(self, column)
        review.amounts(self, column, values, comparison)
        return values

    def numbers_or_nan(self, column: str) -> Floats:
        """Return the column as `numbers` does, but with NaN where a value is missing."""
        values, known = np.full(len(self), np.nan), ~self.missing(column)
        if known.any():
            values[known] = self.take(known).numbers(column)
        return values
