"""A user's table as it is stored, which is all that the checks on its columns need."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from medmatch_dist.arrays import Flags, Ints, Labels
from medmatch_dist.data import numerals
from medmatch_dist.data.checks import collector
from medmatch_dist.data.files import Decimal, header_hint, setting
from medmatch_dist.data.habits import column_advice
from medmatch_dist.data.table import sizes
from medmatch_dist.data.table.cells import MISSING, as_code, as_label, column_key
from medmatch_dist.data.table.reading import Reading
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.warning import WarningKind

_WITH_COMMA = re.compile(r"-?\d+,\d+")
_ALSO_NAMES = frozenset({"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NAN", "NULL", "null", "-", "?"})


class Distinct(NamedTuple):
    """A column's distinct cells.

    Attributes:
        codes: Each row's position among them.
        raw: The cells as they are stored.
        labels: The cells as text, or their value labels if they have any.
    """

    codes: Ints
    raw: Labels
    labels: Labels


@dataclass(frozen=True, eq=False)
class UncheckedTable:
    """The cells of a user's table, unchanged. A column is found by its name in any letter case.

    Attributes:
        source: What to call the table in a message.
        frame: The cells.
        rows: Each row's number in the user's file, for messages.
    """

    source: str
    frame: pd.DataFrame
    rows: Ints
    reading: Reading = field(default_factory=Reading)

    def __post_init__(self) -> None:
        if self.frame.empty:
            raise InputError(f"{self.source} has no rows of data.")

    @classmethod
    def from_frame(cls, frame: Any, source: str, decimal: Decimal | None = None) -> Self:
        """Wrap a pandas, Polars or Arrow table.

        Rows count from 1, and a named index becomes a column.
        """
        if not is_frame(frame):
            kind = type(frame).__name__
            raise InputError(f"{source} must be a pandas, Polars or Arrow table, not {kind}.")
        if not isinstance(frame, pd.DataFrame):
            arrow = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
            arrow = arrow if isinstance(arrow, pa.Table) else pa.table(arrow)
            frame = arrow.to_pandas(integer_object_nulls=True)
        if frame.columns.nlevels > 1:
            raise InputError(
                f"{source} has column names of {frame.columns.nlevels} levels, such as "
                f"{frame.columns[0]!r}. Flatten them, as in table.columns = "
                '["_".join(map(str, name)).strip("_") for name in table.columns].'
            )
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
        sizes.check_counts(len(frame), len(frame.columns), source)
        reading = Reading(decimal=decimal, is_declared=decimal is not None)
        return cls(source, frame, np.arange(1, len(frame) + 1), reading)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str | None) -> bool:
        return column is not None and column_key(column) in self._headers

    @cached_property
    def _headers(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for name in self.frame.columns:
            headers.setdefault(column_key(name), []).append(name)
        return headers

    def named(self, column: str) -> str:
        """Return the name that `column` has in the frame.

        The models compare columns by name, so asking for one column by two spellings is refused.
        """
        if column not in self:
            raise InputError(f"{self.source} has no column {column!r}. {hint(column, self)}")
        alike = self._headers[column_key(column)]
        found = [name for name in alike if as_label(name) == column] or alike
        if len(found) > 1:
            raise InputError(f"{self.source} has two columns named {column!r}. Rename one.")
        if (first := self.reading.spellings.setdefault(found[0], column)) != column:
            raise InputError(
                f"{self.source}: one column is called both {first!r} and {column!r}, by the job or "
                "by default. Write it the same way everywhere, in lower case if it has a role."
            )
        return found[0]

    def has_one(self, column: str) -> bool:
        """Whether the column is there. A duplicate of it, or a second spelling, is refused."""
        if column in self:
            self.named(column)
        return column in self

    def fresh(self) -> Self:
        """Return the same table, with no record of how its columns have been spelt so far."""
        return replace(self, reading=replace(self.reading, spellings={}))

    def take(self, rows: Ints | Flags) -> Self:
        """Return a table of these rows, which keep their numbers. There must be at least one."""
        return replace(self, frame=self.frame.iloc[rows], rows=self.rows[rows])

    def assign(self, column: str, values: Any) -> Self:
        """Return a copy with the column added or replaced."""
        frame = self.frame.copy()
        frame[self.named(column) if column in self else column] = values
        return replace(self, frame=frame)

    def stacked(self, frame: pd.DataFrame, rows: Ints) -> Self:
        """Return a copy with the rows of `frame` appended, and numbered `rows` in messages.

        The columns of `frame` may be spelt as the job spells them.
        """
        names = {n: self.named(n) for n in frame.columns if n in self and n not in self.frame}
        both = [part.astype(object) for part in (self.frame, frame.rename(columns=names))]
        frame = pd.concat(both, ignore_index=True)
        return replace(self, frame=frame, rows=np.append(self.rows, rows))

    def error(self, column: str, where: Flags, problem: str) -> InputError:
        """Build an error that names the file, the column and the flagged rows."""
        return InputError(f"{self.place(column, where)}: {problem}")

    def warn(
        self, kind: WarningKind, column: str, where: Flags, /, topic: str = "", **values: Any
    ) -> None:
        """Warn about the flagged rows, which are the message's ``place``.

        A column gets one warning of each kind, and only one among the kinds that share a `topic`.
        """
        subject = self.source, self.named(column), topic or kind.code
        collector.warn(kind(place=self.place(column, where), **values), subject)

    def place(self, column: str, where: Flags) -> str:
        """Name the file, the column and the flagged rows."""
        rows = np.unique(self.rows[where])
        place = f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"
        return f"{self.source}, column {column!r}, {place}"

    def declaration(self, key: str, column: str, values: Iterable[str]) -> str:
        """Return the words that tell the user to list some of a column's values under a key."""
        listed = ", ".join(
            value if re.fullmatch(r"0|-?[1-9]\d*(\.\d+)?", value) else json.dumps(value)
            for value in values
        )
        name = json.dumps(column, ensure_ascii=False)
        if self.reading.is_from_python:
            return f'pass the table as {{"table": ..., "{key}": {{{name}: [{listed}]}}}}'
        name = column if re.fullmatch(r"\w+", column, re.ASCII) else name
        return setting(key, f"{{ {name} = [{listed}] }}")

    def not_missing(self, column: str) -> frozenset[str]:
        """Return the values of a column that the user has declared to be real."""
        declared = self.reading.not_missing
        return declared.get("", frozenset()) | declared.get(column_key(column), frozenset())

    def text(self, column: str) -> Labels:
        """Return the column as trimmed text, unchecked. An empty cell is the empty string."""
        codes, _, labels = self.distinct(column)
        return labels[codes]

    def codes(self, column: str, use_labels: bool = True) -> tuple[Ints, Labels, Flags]:
        """Read a column of codes, such as diagnoses, in which 456.0 and 456 are different.

        Returns each row's position among the distinct cells, each of those as it is written, and
        whether it is stored as a number, which cannot hold leading or trailing zeros.
        """
        rows, raw, _ = self.distinct(column)
        labels = self.reading.written_labels.get(self.named(column), {}) if use_labels else {}
        cells = [labels.get(as_label(cell), cell) for cell in raw]
        written = np.array([as_code(cell) for cell in cells], dtype=object)
        is_number = np.array([not isinstance(cell, str) for cell in cells]) & (written != "")
        return rows, written, is_number

    def missing(self, column: str) -> Flags:
        """Flag the rows that are empty or hold one of the usual marks for a missing value."""
        if self._is_numeric(column):
            return self.frame[self.named(column)].isna().to_numpy()
        codes, _, labels = self.distinct(column)
        return self._are_missing(column, labels)[codes]

    def is_text(self, column: str) -> bool:
        """Whether the column is declared categorical, or no cell even looks like a number."""
        if self.is_categorical(column):
            return True
        if self._is_numeric(column) or self.named(column) in self.reading.value_labels:
            return False
        return not any(map(numerals.looks_numeric, self.distinct(column, complete=True).labels))

    def cells(self, column: str) -> pd.Series:
        """Return the column as it is stored, unchecked."""
        cells = self.frame[self.named(column)]
        if str(cells.dtype).lower() in ("float32", "float[pyarrow]"):
            # Converting through text keeps a stored 0.1 from becoming 0.10000000149.
            return pd.Series(cells.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float))
        return cells

    def distinct(self, column: str, complete: bool = False) -> Distinct:
        """Return the column's distinct cells. If it must be `complete`, refuse missing values."""
        try:
            codes, values = pd.factorize(self.cells(column), use_na_sentinel=False)
        except TypeError:
            raise InputError(f"{self.source}, column {column!r} holds lists. Split it.") from None
        raw = np.asarray(values, dtype=object)
        labels = [as_label(value) for value in raw]
        if self.reading.decimal == ",":
            labels = [
                as_label(v.replace(",", ".")) if _WITH_COMMA.fullmatch(v) else v for v in labels
            ]
        if names := self.reading.value_labels.get(self.named(column)):
            labels = [names.get(label, label) for label in labels]
        found = Distinct(codes, raw, np.array(labels, dtype=object))
        if complete:
            self._refuse_missing(column, found)
        return found

    def _refuse_missing(self, column: str, found: Distinct) -> None:
        """Refuse missing values, and note which rows have them."""
        is_missing = self._are_missing(column, found.labels)
        if (missing := is_missing[found.codes]).any():
            remedy = f"Fill it in or {self.reading.removal}: nothing is imputed or dropped"
            if self.reading.missing_rows is not None:
                self.reading.missing_rows.setdefault(column, set()).update(
                    self.rows[missing].tolist()
                )
                remedy = (
                    'Fill it in, or set missing = "drop" under [data], which also keeps the other '
                    "tables in agreement. Nothing is imputed or dropped unless you ask"
                )
            problem = f"missing value ({missing.sum():,} of {len(self):,} rows). {remedy}."
            advice = self._advice_on_names(column, found.labels, is_missing)
            raise self.error(column, missing, problem + advice)

    def _are_missing(self, column: str, labels: Labels) -> Flags:
        marks = MISSING - self.not_missing(column)
        return np.array([label in marks for label in labels], dtype=bool)

    def _advice_on_names(self, column: str, labels: Labels, is_missing: Flags) -> str:
        """Say how to keep a mark such as NA, if it stands among text and so may be a name."""
        marks = sorted(_ALSO_NAMES.intersection(labels[is_missing]))
        if not marks or any(map(numerals.looks_numeric, labels[~is_missing][:100])):
            return ""
        return f" If {marks[0]!r} is a name, {self.declaration('not_missing', column, marks[:1])}."

    def _is_numeric(self, column: str) -> bool:
        return self.frame[self.named(column)].dtype.kind in "biuf"

    def is_categorical(self, column: str) -> bool:
        """Whether the column is a pandas category, or labelled codes other than just 0 and 1."""
        name = self.named(column)
        if labels := self.reading.value_labels.get(name):
            codes = {as_label(code) for code in self.frame[name].dropna().unique()}
            return codes - set(labels.values()) <= labels.keys() and not codes <= {"0", "1"}
        return isinstance(self.frame[name].dtype, pd.CategoricalDtype)


def hint(column: str, *tables: UncheckedTable) -> str:
    """Return advice for the user on a column that none of these tables has."""
    if advice := column_advice(column, lambda name: any(name in table for table in tables)):
        return advice
    advice = suggest(column, [name for table in tables for name in table.frame.columns])
    if len(tables) == 1 and tables[0].reading.header and not advice.startswith("Did"):
        return f"{advice} {header_hint(tables[0].reading.header)}"
    return advice


def is_frame(value: Any) -> bool:
    is_arrow = hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema")
    return isinstance(value, pd.DataFrame) or is_arrow
