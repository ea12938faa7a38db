"""A user's table, with typed access to columns and errors that point into the file."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.errors import InputError, listing, suggest

MISSING = frozenset({"", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>"})
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_AMOUNT = re.compile(r"[-+(\s$€£]*\d[\d.,'\s]*[)\s%$€£]*")  # $47,331 or 4,5 or 12%
_WHOLE = re.compile(r"^(-?\d+)\.0+$")
_TRUTHS = {"true": "1", "false": "0"}


def as_label(value: Any) -> str:
    """A cell as text. 12.0 becomes 12, since one blank turns a column of ids into floats."""
    return "" if pd.isna(value) is True else _WHOLE.sub(r"\1", str(value).strip())


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the user gave them.

    Attributes:
        source: What to call the table in a message.
        frame: The cells.
        rows: The number under which the user finds each row.
    """

    source: str
    frame: pd.DataFrame
    rows: Ints

    def __post_init__(self) -> None:
        if self.frame.empty:
            raise InputError(f"{self.source} has no rows of data.")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, source: str) -> Self:
        """Rows count from 1."""
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"{source} must be a pandas DataFrame, not {type(frame).__name__}.")
        return cls(source, frame.rename(columns=str), np.arange(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str | None) -> bool:
        return column in self.frame.columns

    def take(self, rows: Ints | Flags) -> "Table":
        """These rows, at least one, which keep their numbers."""
        return Table(self.source, self.frame.iloc[rows], self.rows[rows])

    def assign(self, column: str, values: Any) -> "Table":
        """A copy with the column added or replaced."""
        frame = self.frame.copy()
        frame[column] = values
        return Table(self.source, frame, self.rows)

    def error(self, column: str, where: Flags, problem: str) -> InputError:
        """An error about the flagged rows of a column."""
        rows = self.rows[where]
        place = f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"
        return InputError(f"{self.source}, column {column!r}, {place}: {problem}")

    def text(self, column: str) -> Labels:
        """The column as trimmed text, unchecked. An empty cell is the empty string."""
        if column not in self:
            hint = suggest(column, self.frame.columns)
            raise InputError(f"{self.source} has no column {column!r}. {hint}")
        if list(self.frame.columns).count(column) > 1:
            raise InputError(f"{self.source} has two columns named {column!r}. Rename one.")
        codes, values = pd.factorize(self.frame[column], use_na_sentinel=False)
        return np.array([as_label(value) for value in values], dtype=object)[codes]

    def missing(self, column: str) -> Flags:
        """Where the column is empty or holds one of the usual marks for a missing value."""
        if self._is_numeric(column):
            return self.frame[column].isna().to_numpy()
        return pd.Series(self.text(column)).isin(MISSING).to_numpy()

    def ids(self, column: str) -> Labels:
        """The column as identifiers, none of them blank."""
        blank = self.missing(column)
        if blank.any():
            raise self.error(column, blank, "blank or missing id. Fill it in, or remove the row.")
        return self.text(column)

    def labels(self, column: str) -> Labels:
        """The column as text, with no value missing."""
        missing = self.missing(column)
        if missing.any():
            raise self.error(
                column,
                missing,
                "missing value. Fill it in or remove the row: nothing is imputed or dropped.",
            )
        return self.text(column)

    def is_text(self, column: str) -> bool:
        """Whether the column is declared categorical, or no cell even looks like a number."""
        if self._is_numeric(column):
            return False
        numerals, numeric = self._numerals(column)
        if isinstance(self.frame[column].dtype, pd.CategoricalDtype):
            return True
        return not (numeric.any() or any(map(_AMOUNT.fullmatch, set(numerals))))

    def numbers(self, column: str) -> Floats:
        """The column as finite numbers. True and False are 1 and 0."""
        if self._is_numeric(column):
            values = self.frame[column].to_numpy(float, na_value=np.nan, copy=True)
            if np.isfinite(values).all():
                return values
        numerals, numeric = self._numerals(column)
        if not numeric.all():
            raise self.error(
                column,
                ~numeric,
                f"{numerals[~numeric][0]!r} is not a number. Write plain numbers such as 1234.5, "
                f"or use C({column}) if the column holds categories.",
            )
        values = numerals.astype(float)
        if not np.isfinite(values).all():
            raise self.error(column, ~np.isfinite(values), "infinite value. Correct it.")
        return values

    def _is_numeric(self, column: str) -> bool:
        is_single = list(self.frame.columns).count(column) == 1
        return is_single and self.frame[column].dtype.kind in "biuf"

    def _numerals(self, column: str) -> tuple[Labels, Flags]:
        codes, labels = pd.factorize(self.labels(column))
        numerals = np.array([_TRUTHS.get(text.lower(), text) for text in labels], dtype=object)
        numeric = np.array([_NUMBER.fullmatch(text) is not None for text in numerals])
        return numerals[codes], numeric[codes]


def as_table(table: Any, role: str) -> Table:
    """What a user passed from Python."""
    return table if isinstance(table, Table) else Table.from_frame(table, f"The {role} table")


def in_order(rows: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Sorted, with labels that are numbers in numeric order."""
    return sorted(
        rows, key=lambda row: [(0, float(v), v) if _NUMBER.fullmatch(v) else (1, 0, v) for v in row]
    )
