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
from medmatch_dist.data import grid, numerals
from medmatch_dist.data.files import Decimal, setting
from medmatch_dist.errors import InputError, listing, suggest

MISSING = frozenset(
    {"", ".", "-", "--", "?", "\u2013", "\u2014", "\\N", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NULL", "null"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_"}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_WHOLE = re.compile(r"(-?\d+)\.0+|(\d)e\+(0\d|1[0-5])")
_WITH_COMMA = re.compile(r"-?\d+,\d+")
_TRUTHS = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}


def as_label(value: Any) -> str:
    """A cell as text. 12.0 becomes 12, since one blank turns a column of ids into floats."""
    text = _trimmed(value)
    if whole := _WHOLE.fullmatch(text):
        return whole[1] or whole[2] + "0" * int(whole[3])  # R writes 100000 as 1e+05
    return _TRUTHS.get(text, text)


def as_code(value: Any) -> str:
    """A cell as text. One that is text already keeps all its zeros."""
    return _trimmed(value) if isinstance(value, str) else as_label(value)


def _trimmed(value: Any) -> str:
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
    """What is known of a file beyond its cells. A table shares it with those made from it.

    Attributes:
        remarks: Choices made in reading it, for the user.
        header: The row of the column names, where that had to be found.
        decimal: The mark that settles a column like 1,234, if the file or the job shows it.
        is_declared: Whether the job gave that mark.
        has_points: Whether a column like 1.234 may be taken as written, without that.
        value_labels: By column, the label of each code.
        written_labels: The same labels exactly as the file has them.
        spellings: By column, what it has been asked for as.
        gaps: While its rows may be dropped, those found to lack a value, by column.
    """

    remarks: list[str] = field(default_factory=list)
    header: int | None = None
    decimal: Decimal | None = None
    is_declared: bool = False
    has_points: bool = True
    value_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    written_labels: dict[str, dict[str, str]] = field(default_factory=dict)
    spellings: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, set[int]] | None = None

    def settle_decimal(
        self, declared: Decimal | None, shown: set[Decimal], delimiter: str = ""
    ) -> None:
        """`shown` are the marks that the file's cells call for."""
        self.is_declared = declared is not None
        self.decimal = declared or (next(iter(shown)) if len(shown) == 1 else None)
        self.has_points = delimiter == "," or (delimiter != ";" and "," not in shown)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells as the user gave them. A column answers to its name in any letter case.

    Attributes:
        source: What to call the table in a message.
        frame: The cells.
        rows: The number under which the user finds each row.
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
        """From pandas, Polars or Arrow. Rows count from 1, and a named index is a column."""
        if not is_frame(frame):
            kind = type(frame).__name__
            raise InputError(f"{source} must be a pandas, Polars or Arrow table, not {kind}.")
        if not isinstance(frame, pd.DataFrame):
            arrow = frame.to_arrow() if hasattr(frame, "to_arrow") else frame
            arrow = arrow if isinstance(arrow, pa.Table) else pa.table(arrow)
            frame = arrow.to_pandas(integer_object_nulls=True)
        levels = [name for name in frame.index.names if name and name not in frame.columns]
        frame = (frame.reset_index(levels) if levels else frame).rename(columns=str)
        grid.check_shape(len(frame), len(frame.columns), source)
        reading = Reading(decimal=decimal, is_declared=decimal is not None)
        return cls(source, frame, np.arange(1, len(frame) + 1), reading)

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, column: str | None) -> bool:
        return column is not None and _key(column) in self._headers

    @cached_property
    def _headers(self) -> dict[str, list[str]]:
        headers: dict[str, list[str]] = {}
        for name in self.frame.columns:
            headers.setdefault(_key(name), []).append(name)
        return headers

    def named(self, column: str) -> str:
        """The frame's name for a column. Models compare names, so one spelling must be kept to."""
        if column not in self:
            raise InputError(f"{self.source} has no column {column!r}. {hint(column, self)}")
        alike = self._headers[_key(column)]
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
        """The same table, on which no spelling is fixed yet."""
        return replace(self, reading=replace(self.reading, spellings={}))

    def take(self, rows: Ints | Flags) -> "Table":
        """These rows, at least one, which keep their numbers."""
        return replace(self, frame=self.frame.iloc[rows], rows=self.rows[rows])

    def assign(self, column: str, values: Any) -> "Table":
        """A copy with the column added or replaced."""
        frame = self.frame.copy()
        frame[self.named(column) if column in self else column] = values
        return replace(self, frame=frame)

    def stacked(self, frame: pd.DataFrame, rows: Ints) -> "Table":
        """A copy with more rows, whose columns may be spelt as the job spells them."""
        names = {n: self.named(n) for n in frame.columns if n in self and n not in self.frame}
        both = [part.astype(object) for part in (self.frame, frame.rename(columns=names))]
        frame = pd.concat(both, ignore_index=True)
        return replace(self, frame=frame, rows=np.append(self.rows, rows))

    def error(self, column: str, where: Flags, problem: str) -> InputError:
        """An error about the flagged rows of a column."""
        rows = self.rows[where]
        place = f"row {rows[0]}" if len(rows) == 1 else f"rows {listing(rows)}"
        return InputError(f"{self.source}, column {column!r}, {place}: {problem}")

    def text(self, column: str) -> Labels:
        """The column as trimmed text, unchecked. An empty cell is the empty string."""
        codes, _, labels = self._distinct(column)
        return labels[codes]

    def codes(self, column: str, use_labels: bool = True) -> tuple[Ints, Labels, Flags]:
        """For a column of codes, in which 456.0 is not 456.

        Returns each row's position among the distinct cells, each of those as it is written, and
        whether it is stored as a number, which cannot hold leading or trailing zeros.
        """
        rows, raw, _ = self._distinct(column)
        labels = self.reading.written_labels.get(self.named(column), {}) if use_labels else {}
        cells = [labels.get(as_label(cell), cell) for cell in raw]
        written = np.array([as_code(cell) for cell in cells], dtype=object)
        is_number = np.array([not isinstance(cell, str) for cell in cells]) & (written != "")
        return rows, written, is_number

    def missing(self, column: str) -> Flags:
        """Where the column is empty or holds one of the usual marks for a missing value."""
        if self._is_numeric(column):
            return self.frame[self.named(column)].isna().to_numpy()
        codes, _, labels = self._distinct(column)
        return _are_missing(labels)[codes]

    def ids(self, column: str) -> Labels:
        """The column as identifiers, none of them blank."""
        codes, _, labels = self._distinct(column)
        if (blank := _are_missing(labels)[codes]).any():
            raise self.error(column, blank, "blank or missing id. Fill it in, or remove the row.")
        return labels[codes]

    def labels(self, column: str) -> Labels:
        """The column as text, with no value missing."""
        codes, _, labels = self._complete(column)
        return labels[codes]

    def is_text(self, column: str) -> bool:
        """Whether the column is declared categorical, or no cell even looks like a number."""
        if self._is_categorical(column):
            return True
        if self._is_numeric(column) or self.named(column) in self.reading.value_labels:
            return False
        return not any(map(numerals.looks_numeric, self._complete(column)[2]))

    def numbers(self, column: str) -> Floats:
        """The column as finite numbers. True and False are 1 and 0."""
        cells = self._cells(column)
        is_labelled = self.named(column) in self.reading.value_labels
        if self._is_numeric(column) and not is_labelled:
            values = cells.to_numpy(float, na_value=np.nan, copy=True)
            if np.isfinite(values).all():
                return values
        codes, raw, labels = self._complete(column)
        is_text = np.array([isinstance(cell, str) for cell in raw])
        values = np.array([0.0 if t else _number(c) for c, t in zip(raw, is_text, strict=True)])
        if is_labelled:
            self._refuse_special_codes(column, codes, raw, labels)
        if is_text.any():
            texts = [cell.strip(" \t\r\n\xa0\ufeff\u200b") for cell in raw[is_text]]
            values[is_text] = self._parsed(column, texts, is_text, codes)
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

    def _parsed(self, column: str, texts: list[str], is_text: Flags, codes: Ints) -> Floats:
        """Under the one decimal mark that suits the whole column."""

        def rows(flags: Flags) -> Flags:
            return np.isin(codes, np.flatnonzero(is_text)[flags])

        reading, found = self.reading, numerals.readings(texts)
        point, comma = found["."], found[","]
        percent = np.array([text.endswith(("%", "%)")) for text in texts])
        if percent.any() and (bare := ~percent & (np.abs(point) > 0)).any():
            raise self.error(column, rows(bare), "no % sign, which other rows have. Add it.")
        faults = {mark: np.isnan(values).sum() for mark, values in found.items()}
        if reading.is_declared and reading.decimal:
            return found[reading.decimal]
        with np.errstate(invalid="ignore"):
            differs = np.abs(point - comma) > 0
        if faults[","] < faults["."] and (reading.decimal == "," or not differs.any()):
            return comma
        if faults["."] < faults[","] or not differs.any():
            return point
        example = texts[int(np.argmax(differs))]
        is_usual = reading.has_points and not any("," in text for text in texts)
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
        """A label on only some values usually marks codes such as -9 for a refusal."""
        named = np.array([as_label(cell) != label for cell, label in zip(raw, labels, strict=True)])
        if named.any() and not named.all():
            remedy = setting("codes", f'["{column}"]')
            raise self.error(
                column,
                named[codes],
                f"{as_label(raw[named][0])} is labelled {labels[named][0]!r}, among plain numbers. "
                f"Recode it or, if it is an amount too, {remedy}.",
            )

    def _cells(self, column: str) -> pd.Series:
        cells = self.frame[self.named(column)]
        if str(cells.dtype).lower() in ("float32", "float[pyarrow]"):  # Stata's 0.1 is 0.1
            return pd.Series(cells.to_numpy(np.float32, na_value=np.nan).astype(str).astype(float))
        return cells

    def _distinct(self, column: str) -> tuple[Ints, Labels, Labels]:
        """Each row's code, and each code's cell and text."""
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

    def _complete(self, column: str) -> tuple[Ints, Labels, Labels]:
        codes, raw, labels = self._distinct(column)
        if (missing := _are_missing(labels)[codes]).any():
            remedy = "Fill it in or remove the row: nothing is imputed or dropped"
            if self.reading.gaps is not None:
                self.reading.gaps.setdefault(column, set()).update(self.rows[missing].tolist())
                remedy += ' unless you set missing = "drop" under [data]'
            problem = f"missing value ({missing.sum():,} of {len(self):,} rows). {remedy}."
            raise self.error(column, missing, problem)
        return codes, raw, labels

    def _is_numeric(self, column: str) -> bool:
        return self.frame[self.named(column)].dtype.kind in "biuf"

    def _is_categorical(self, column: str) -> bool:
        """Labelled codes are, unless they are just 0 and 1."""
        name = self.named(column)
        if labels := self.reading.value_labels.get(name):
            codes = {as_label(code) for code in self.frame[name].dropna().unique()}
            return codes - set(labels.values()) <= labels.keys() and not codes <= {"0", "1"}
        return isinstance(self.frame[name].dtype, pd.CategoricalDtype)


def _key(name: str) -> str:
    return as_label(name).casefold()


def _are_missing(labels: Labels) -> Flags:
    return np.array([label in MISSING for label in labels], dtype=bool)


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def hint(column: str, *tables: Table) -> str:
    """What to do about a column that none of these tables has."""
    advice = suggest(column, [name for table in tables for name in table.frame.columns])
    if len(tables) == 1 and tables[0].reading.header and not advice.startswith("Did"):
        return f"{advice} {grid.header_hint(tables[0].reading.header)}"
    return advice


def is_frame(value: Any) -> bool:
    is_arrow = hasattr(value, "__arrow_c_stream__") and hasattr(value, "schema")
    return isinstance(value, pd.DataFrame) or is_arrow


def as_table(table: Any, role: str) -> Table:
    """What a user passed from Python."""
    return table if isinstance(table, Table) else Table.from_frame(table, f"The {role} table")


def in_order(rows: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Sorted, with labels that are numbers in numeric order."""
    return sorted(
        rows, key=lambda row: [(0, float(v), v) if _NUMBER.fullmatch(v) else (1, 0, v) for v in row]
    )
