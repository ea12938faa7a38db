"""A user's table, with typed access to columns and errors that point into the file."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data import numerals
from medmatch_dist.data.files import Decimal, setting
from medmatch_dist.data.readers import grid
from medmatch_dist.errors import InputError, listing, suggest

MISSING = frozenset(
    {"", ".", "-", "--", "?", "\u2013", "\u2014", "\\N", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NULL", "null"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_"}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+|(\d)e\+(0\d|1[0-5])")
_WITH_COMMA = re.compile(r"-?\d+,\d+")
_BOOLEANS = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}


def as_label(value: Any) -> str:
    """Convert a cell to the text by which ids and categories are compared.

    12.0 becomes 12, since one blank cell is enough to turn a column of ids into floats.
    """
    text = _trimmed(value)
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1] or whole[2] + "0" * int(whole[3])  # R writes 100000 as 1e+05
    return _BOOLEANS.get(text, text)


def as_code(value: Any) -> str:
    """Convert a cell like `as_label`, but keep all the zeros of one that is already text."""
    return _trimmed(value) if isinstance(value, str) else as_label(value)


def _trimmed(value: Any) -> str:
    """Convert a cell to text, with its spaces and Unicode normalised. A missing cell is empty."""
    if not isinstance(value, str):
        if pd.isna(value) is True:
            return ""
        is_time = isinstance(value, datetime.datetime)
        value = str(value).removesuffix(" 00:00:00") if is_time else str(value)
    if not value.isascii():
        value = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", value))
    return " ".join(value.split())


@dataclass(eq=False)
class Reading:
    """How a file was read: everything that is known about it besides its cells.

    A table shares this object with the tables that are derived from it.

    Attributes:
        remarks: Notes for the user on choices that were made in reading the file.
        header: The row of the column names, in a format where it had to be found.
        decimal: The decimal mark for ambiguous numbers like 1,234, if the job gives it or the
            file's other numbers show it.
        is_declared: Whether the job gave that mark.
        assumes_point: Whether, with no known mark, the point in 1.234 may be taken as decimal.
        value_labels: For each Stata column that has value labels, the label of each code.
        written_labels: The same labels exactly as the file has them.
        spellings: For each column that has been read, the spelling by which it was asked for.
        missing_rows: For each column, the rows found to lack a value. It is None except while
            `MissingValues` is collecting such rows.
    """

    remarks: list[str] = field(default_factory=list)
    header: int | None = None
    decimal: Decimal | None = None
    is_declared: bool = False
    assumes_point: bool = True
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    written_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    missing_rows: dict[str, set[int]] | None = None

    def settle_decimal(
        self, declared: Decimal | None, shown: set[Decimal], delimiter: str = ""
    ) -> None:
        """Set the decimal mark to the job's `declared` one, or else to the only one `shown`.

        `shown` holds the marks that some cell of the file needs in order to be a number.
        """
        self.is_declared = declared is not None
        self.decimal = declared or (next(iter(shown)) if len(shown) == 1 else None)
        self.assumes_point = delimiter == "," or (delimiter != ";" and "," not in shown)


@dataclass(frozen=True, eq=False)
class Table:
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
        grid.check_shape(len(frame), len(frame.columns), source)
        reading = Reading(decimal=decimal, is_declared=decimal is not None)
        return cls(source, frame, np.arange(1, len(frame) + 1), reading)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str | None) -> bool:
        return column is not None and _column_key(column) in self._headers

    @cached_property
    def _headers(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for name in self.frame.columns:
            headers.setdefault(_column_key(name), []).append(name)
        return headers

    def named(self, column: str) -> str:
        """Return the name that `column` has in the frame.

        The models compare columns by name, so asking for one column by two spellings is refused.
        """
        if column not in self:
            raise InputError(f"{self.source} has no column {column!r}. {hint(column, self)}")
        alike = self._headers[_column_key(column)]
        found = [name for name in alike if as_label(name) == column] or alike
        if len(found) > 1:
            raise InputError(f"{self.source} has two columns named {column!r}. Rename one.")
        if (first := self.reading.spellings.setdefault(found[0], column)) != column:
            raise InputError(
                f"{self.source}: one column is called both {first!r} and {column!r}, by the job or "
                "by default. Write it the same way everywhere, in lower case if it has a role."
            )
        return found[0]

    def fresh(self) -> "Table":
        """Return the same table, with no record of how its columns have been spelt so far."""
        return replace(self, reading=replace(self.reading, spellings={}))

    def take(self, rows: Ints | Flags) -> "Table":
        """Return a table of these rows, which keep their numbers. There must be at least one."""
        return replace(self, frame=self.frame.iloc[rows], rows=self.rows[rows])

    def assign(self, column: str, values: Any) -> "Table":
        """Return a copy with the column added or replaced."""
        frame = self.frame.copy()
        frame[self.named(column) if column in self else column] = values
        return replace(self, frame=frame)

    def stacked(self, frame: pd.DataFrame, rows: Ints) -> "Table":
        """Return a copy with the rows of `frame` appended, and numbered `rows` in messages.

        The columns of `frame` may be spelt as the job spells them.
        """
        names = {n: self.named(n) for n in frame.columns if n in self and n not in self.frame}
        both = [part.astype(object) for part in (self.frame, frame.rename(columns=names))]
        frame = pd.concat(both, ignore_index=True)
        return replace(self, frame=frame, rows=np.append(self.rows, rows))

    def error(self, column: str, where: Flags, problem: str) -> InputError:
        """Build an error that names the file, the column and the flagged rows."""
        rows = self.rows[where]
        place = f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"
        return InputError(f"{self.source}, column {column!r}, {place}: {problem}")

    def text(self, column: str) -> Labels:
        """Return the column as trimmed text, unchecked. An empty cell is the empty string."""
        codes, _, labels = self._factorize(column)
        return labels[codes]

    def codes(self, column: str, use_labels: bool = True) -> tuple[Ints, Labels, Flags]:
        """Read a column of codes, such as diagnoses, in which 456.0 and 456 are different.

        Returns each row's position among the distinct cells, each of those as it is written, and
        whether it is stored as a number, which cannot hold leading or trailing zeros.
        """
        rows, raw, _ = self._factorize(column)
        labels = self.reading.written_labels.get(self.named(column), {}) if use_labels else {}
        cells = [labels.get(as_label(cell), cell) for cell in raw]
        written = np.array([as_code(cell) for cell in cells], dtype=object)
        is_number = np.array([not isinstance(cell, str) for cell in cells]) & (written != "")
        return rows, written, is_number

    def missing(self, column: str) -> Flags:
        """Flag the rows that are empty or hold one of the usual marks for a missing value."""
        if self._is_numeric(column):
            return self.frame[self.named(column)].isna().to_numpy()
        codes, _, labels = self._factorize(column)
        return _are_missing(labels)[codes]

    def ids(self, column: str) -> Labels:
        """Return the column as identifiers. A blank one is an error, and is never dropped."""
        codes, _, labels = self._factorize(column)
        if (blank := _are_missing(labels)[codes]).any():
            raise self.error(column, blank, "blank or missing id. Fill it in, or remove the row.")
        return labels[codes]

    def labels(self, column: str) -> Labels:
        """Return the column as text. A missing value is an error."""
        codes, _, labels = self._factorize_complete(column)
        return labels[codes]

    def is_text(self, column: str) -> bool:
        """Whether the column is declared categorical, or no cell even looks like a number."""
        if self._is_categorical(column):
            return True
        if self._is_numeric(column) or self.named(column) in self.reading.value_labels:
            return False
        return not any(map(numerals.looks_numeric, self._factorize_complete(column)[2]))

    def numbers(self, column: str) -> Floats:
        """Return the column as finite numbers. True and False are 1 and 0."""
        cells = self._cells(column)
        is_labelled = self.named(column) in self.reading.value_labels
        if self._is_numeric(column) and not is_labelled:
            values = cells.to_numpy(float, na_value=np.nan, copy=True)
            if np.isfinite(values).all():
                return values
        codes, raw, labels = self._factorize_complete(column)
        is_text = np.array([isinstance(cell, str) for cell in raw])
        values = np.array(
            [0.0 if t else _float_or_nan(c) for c, t in zip(raw, is_text, strict=True)]
        )
        if is_labelled:
            self._refuse_special_codes(column, codes, raw, labels)
        if is_text.any():
            texts = [cell.strip(" \t\r\n\xa0\ufeff\u200b") for cell in raw[is_text]]
            values[is_text] = self._parse_texts(column, texts, is_text, codes)
        if (wrong := np.isnan(values)).any():
            raise self.error(
                column,
                wrong[codes],
                f"{labels[wrong][0][:40]!r} is not a number. Write plain numbers such as 1234.5, "
                f"or use C({column}) if the column holds categories.",
            )
        if not np.isfinite(values).all():
            raise self.error(column, np.isinf(values)[codes], "infinite value. Correct it.")
        return values[codes]

    def _parse_texts(self, column: str, texts: list[str], is_text: Flags, codes: Ints) -> Floats:
        """Parse a column's distinct texts as numbers, all with the same decimal mark.

        `is_text` flags those texts among the column's distinct cells, and `codes` gives each row's
        distinct cell. They are needed only to name the rows in an error.
        """

        def rows(flags: Flags) -> Flags:
            return np.isin(codes, np.flatnonzero(is_text)[flags])

        reading, found = self.reading, numerals.readings(texts)
        point, comma = found["."], found[","]
        percent = np.array([text.endswith(("%", "%)")) for text in texts])
        if percent.any() and (lacks_percent := ~percent & (np.abs(point) > 0)).any():
            raise self.error(
                column, rows(lacks_percent), "no % sign, which other rows have. Add it."
            )
        failures = {mark: np.isnan(values).sum() for mark, values in found.items()}
        if reading.is_declared and reading.decimal:
            return found[reading.decimal]
        with np.errstate(invalid="ignore"):
            differs = np.abs(point - comma) > 0
        # The mark under which fewer cells fail is used, but a comma needs the file's other numbers
        # to agree if some cell would have another value with a point.
        if failures[","] < failures["."] and (reading.decimal == "," or not differs.any()):
            return comma
        if failures["."] < failures[","] or not differs.any():
            return point
        # The column itself does not settle the mark, so the rest of the file must.
        example = texts[int(np.argmax(differs))]
        is_usual = reading.assumes_point and not any("," in text for text in texts)
        mark = reading.decimal or ("." if is_usual else None)
        if mark is None:
            remedy = setting("decimal", '"." or ","')
            raise self.error(
                column,
                rows(differs),
                f"{example!r} could be {point[differs][0]:g} or {comma[differs][0]:g}. Write plain "
                f"numbers, or {remedy}.",
            )
        if mark == "," or "," in example:
            like = "1,234" if "," in example else "1.234"
            reading.remarks.append(
                f"{self.source}, column {column!r}: {like} is read as "
                f"{numerals.value(like, mark):g}, going by the file's other numbers."
            )
        return found[mark]

    def _refuse_special_codes(self, column: str, codes: Ints, raw: Labels, labels: Labels) -> None:
        """Refuse a column in which only some values have a label.

        Such labels usually mark codes, like -9 for a refusal to answer, which are not amounts.
        """
        has_label = np.array(
            [as_label(cell) != label for cell, label in zip(raw, labels, strict=True)]
        )
        if has_label.any() and not has_label.all():
            remedy = setting("codes", f'["{column}"]')
            raise self.error(
                column,
                has_label[codes],
                f"{as_label(raw[has_label][0])} is labelled {labels[has_label][0]!r}, among plain "
                f"numbers. Recode it or, if it is an amount too, {remedy}.",
            )

    def _cells(self, column: str) -> pd.Series:
        cells = self.frame[self.named(column)]
        if str(cells.dtype).lower() in ("float32", "float[pyarrow]"):
            # Converting through text keeps a stored 0.1 from becoming 0.10000000149.
            return pd.Series(cells.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float))
        return cells

    def _factorize(self, column: str) -> tuple[Ints, Labels, Labels]:
        """Return each row's position among the distinct cells, those cells, and their labels."""
        try:
            codes, values = pd.factorize(self._cells(column), use_na_sentinel=False)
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
        return codes, raw, np.array(labels, dtype=object)

    def _factorize_complete(self, column: str) -> tuple[Ints, Labels, Labels]:
        """Do as `_factorize` does, but refuse missing values, and note which rows have them."""
        codes, raw, labels = self._factorize(column)
        if (missing := _are_missing(labels)[codes]).any():
            remedy = "Fill it in or remove the row: nothing is imputed or dropped"
            if self.reading.missing_rows is not None:
                self.reading.missing_rows.setdefault(column, set()).update(
                    self.rows[missing].tolist()
                )
                remedy += ' unless you set missing = "drop" under [data]'
            problem = f"missing value ({missing.sum():,} of {len(self):,} rows). {remedy}."
            raise self.error(column, missing, problem)
        return codes, raw, labels

    def _is_numeric(self, column: str) -> bool:
        return self.frame[self.named(column)].dtype.kind in "biuf"

    def _is_categorical(self, column: str) -> bool:
        """Whether the column is a pandas category, or labelled codes other than just 0 and 1."""
        name = self.named(column)
        if labels := self.reading.value_labels.get(name):
            codes = {as_label(code) for code in self.frame[name].dropna().unique()}
            return codes - set(labels.values()) <= labels.keys() and not codes <= {"0", "1"}
        return isinstance(self.frame[name].dtype, pd.CategoricalDtype)


def _column_key(name: str) -> str:
    return as_label(name).casefold()


def _are_missing(labels: Labels) -> Flags:
    return np.array([label in MISSING for label in labels], dtype=bool)


def _float_or_nan(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def hint(column: str, *tables: Table) -> str:
    """Return advice for the user on a column that none of these tables has."""
    advice = suggest(column, [name for table in tables for name in table.frame.columns])
    if len(tables) == 1 and tables[0].reading.header and not advice.startswith("Did"):
        return f"{advice} {grid.header_hint(tables[0].reading.header)}"
    return advice


def is_frame(value: Any) -> bool:
    is_arrow = hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema")
    return isinstance(value, pd.DataFrame) or is_arrow


def as_table(table: Any, role: str) -> Table:
    """Convert what a user passed from Python to a `Table`, which messages call by its `role`."""
    return table if isinstance(table, Table) else Table.from_frame(table, f"The {role} table")


def in_order(rows: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Sort tuples of labels. Labels that are numbers come first, in numeric order."""
    return sorted(
        rows, key=lambda row: [(0, float(v), v) if _NUMBER.fullmatch(v) else (1, 0, v) for v in row]
    )
