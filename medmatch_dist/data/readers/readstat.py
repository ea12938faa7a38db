"""Calling pyreadstat, which gives up on a whole file at the first cell that it cannot convert.

Such a file is read again as Latin-1, which keeps every byte, and its text is decoded here. If that
fails too, its columns are halved until those at fault are found.
"""

import codecs
import io
import re
from bisect import bisect_left
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers import flaws
from medmatch_dist.data.readers.flaws import Decoder, Flaw
from medmatch_dist.data.table import Table, sizes
from medmatch_dist.errors import InputError

# Python's names for encodings that iconv, which pyreadstat uses, knows by quite another name.
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}
_SPSS_SECONDS_TO_1970 = 12_219_379_200

_Read = Callable[..., tuple[pd.DataFrame, Any]]


class _CellError(Exception):
    """A text or a date cannot be converted. The file itself is sound."""


@dataclass
class Cells:
    """A file's cells, with what it says about its columns, by their names."""

    decoder: Decoder
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    missing: dict[str, list[tuple[Any, Any]]] = field(default_factory=dict)
    formats: dict[str, str | None] = field(default_factory=dict)
    float32_columns: list[str] = field(default_factory=list)
    flaws: dict[str, Flaw] = field(default_factory=dict)

    def describe(self, metadata: Any, text: Callable[[Any], Any] = lambda value: value) -> None:
        """Add pyreadstat's metadata on some columns. `text` converts any value that is text."""
        for name, labels in metadata.variable_value_labels.items():
            self.labels[text(name)] = {text(code): text(label) for code, label in labels.items()}
        for name, ranges in metadata.missing_ranges.items():
            self.missing[text(name)] = [(text(each["lo"]), text(each["hi"])) for each in ranges]
        self.formats |= {text(name): v for name, v in metadata.original_variable_types.items()}
        kinds = metadata.readstat_variable_types
        self.float32_columns += [text(name) for name in kinds if kinds[name] == "float"]

    def with_flaws(self, table: Table) -> Table:
        return flaws.with_flaws(table, self.decoder.flaws(table) | self.flaws)


def read_cells(
    reader: str, content: bytes, file: TableFile, source: str, usual: str, **options: bool
) -> Cells:
    """Read a file with the function of pyreadstat named `reader`.

    `usual` is the encoding of such a file, if neither it nor the job names one.
    """
    import pyreadstat

    def read(**keys: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return getattr(pyreadstat, reader)(io.BytesIO(content), **options | keys)
        except (UnicodeError, OverflowError) as error:
            raise _CellError(error) from None
        except pyreadstat.ReadstatError as error:
            if file.encoding and "unsupported character set" in str(error):
                raise InputError(
                    f"{source}: {file.encoding!r} is no encoding. Give one like cp1250."
                ) from None
            if "byte sequence" in str(error):
                raise _CellError(error) from None
            raise

    cells, encoding = Cells(Decoder(file.encoding or usual)), _iconv_name(file.encoding)
    with suppress(_CellError):
        shape = read(metadataonly=True, encoding=encoding)[1]
        sizes.check_shape(shape.number_rows or 0, shape.number_columns, source)
        with suppress(LookupError):
            cells.decoder.encoding = codecs.lookup(file.encoding or shape.file_encoding or "").name
        cells.frame, metadata = read(encoding=encoding)
        cells.describe(metadata)
        return cells
    return _Rereading(lambda **keys: read(encoding="iso-8859-1", **keys), cells).all(source)


class _Rereading:
    """Fills `cells` from a file with flaws, which `read` reads as Latin-1."""

    def __init__(self, read: _Read, cells: Cells) -> None:
        self._read, self._cells = read, cells
        self._columns: dict[str, pd.Series] = {}
        self._lost: list[str] = []

    def all(self, source: str) -> Cells:
        shape = self._read(metadataonly=True, disable_datetime_conversion=True)[1]
        sizes.check_shape(shape.number_rows or 0, shape.number_columns, source)
        self._add(shape.column_names)
        rows = max(map(len, self._columns.values()), default=shape.number_rows or 0)
        for name in self._lost:
            self._columns[name] = pd.Series([None] * rows)
            self._cells.flaws[self._text(name)] = self._first_failure(name, rows)
        names = shape.column_names
        self._cells.frame = pd.DataFrame({self._text(name): self._columns[name] for name in names})
        return self._cells

    def _text(self, value: Any) -> Any:
        is_plain = not isinstance(value, str) or value.isascii()
        return value if is_plain else self._cells.decoder.text(value.encode("latin-1"))

    def _add(self, names: list[str]) -> None:
        try:
            frame, metadata = self._read(usecols=names)
        except _CellError:
            if len(names) == 1:
                return self._add_dates(names[0])
            self._add(names[: len(names) // 2])
            return self._add(names[len(names) // 2 :])
        self._cells.describe(metadata, self._text)
        for name, column in frame.items():
            # Stata's long texts are always read as UTF-8, and their type gives them no width.
            is_decoded = column.dtype.kind != "O" or not metadata.variable_storage_width.get(name)
            self._columns[name] = column if is_decoded else column.map(self._text)
        return None

    def _add_dates(self, name: str) -> None:
        """Add a column that failed, if it is one of SPSS's dates. Otherwise it is lost."""
        try:
            frame, metadata = self._read(usecols=[name], disable_datetime_conversion=True)
        except _CellError:
            self._lost.append(name)
            return
        seconds = frame[name].astype(float)
        for each in metadata.missing_ranges.get(name, []):
            seconds = seconds.mask(seconds.between(each["lo"], each["hi"]))
        since_1970 = seconds.to_numpy() - _SPSS_SECONDS_TO_1970
        is_bad = flaws.outside_calendar(since_1970)
        known = np.round(1e6 * np.where(is_bad, np.nan, since_1970))
        self._columns[name] = times = pd.Series(known.astype("datetime64[us]"))
        if re.match("D?TIME", metadata.original_variable_types[name]):
            self._columns[name] = times.dt.time
        self._cells.flaws[self._text(name)] = Flaw(is_bad, flaws.BAD_DATE)

    def _first_failure(self, name: str, rows: int) -> Flaw:
        def fails_by(row: int) -> bool:
            try:
                self._read(usecols=[name], row_limit=row + 1)
            except _CellError:
                return True
            return False

        where = np.arange(rows) == bisect_left(range(rows - 1), True, key=fails_by)
        problem = "a long text (strL) that is not UTF-8. Correct it, or store it as a plain string."
        return Flaw(where, problem, spoils_column=True)


def _iconv_name(encoding: str | None) -> str | None:
    """Respell an encoding for iconv, which knows ISO-8859-1 but not Python's latin-1."""
    try:
        name = codecs.lookup(encoding or "").name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name) or re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-")
