"""Cutting the lines of a text file into cells.

pyarrow's reader is several times faster than Python's, but it cannot say which line a row came
from, and it accepts damage in silence: after a quote that is never closed, it reads the rest of the
file as one cell. So it reads only files in which every line is one well-formed row. Python's csv
module reads the others, and finds the line of any fault.
"""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from medmatch_dist import limits
from medmatch_dist.arrays import Ints
from medmatch_dist.data.files import header_hint, setting
from medmatch_dist.data.readers import grid
from medmatch_dist.data.table import sizes
from medmatch_dist.errors import InputError

_CHUNK = 300  # rows read at a time; more would set off the garbage collector again and again
_LINE_END = re.compile(rb"\r\n?|\n")


class Layout(NamedTuple):
    """Where a file's cells are.

    Attributes:
        header_row: The number of the header's line.
        header_width: The number of cells in the header. A row's cells beyond them must be empty.
        first_row: The number of the line on which the data start.
        width: The number of cells in every row of data.
        named: The positions of the columns that have a name.
    """

    delimiter: str
    header_row: int
    header_width: int
    first_row: int
    width: int
    named: list[int]


class Body(NamedTuple):
    """Each row's line number, the cells of each named column, and all the last row's cells."""

    numbers: Ints
    columns: list[pa.Array]
    last: Sequence[str]


def rows_of(text: bytes, delimiter: str, source: str, strict: bool = True) -> Iterator[grid.Row]:
    """Yield the line number and the cells of each row that is not blank."""
    # A cell may be long, as a map's outline is. The csv module has one limit for the whole process.
    csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))
    lines = io.TextIOWrapper(io.BytesIO(text), encoding="utf-8", newline="")
    try:
        reader = csv.reader(lines, delimiter=delimiter, strict=strict, skipinitialspace=True)
    except ValueError:
        raise InputError(f"{source}: {delimiter!r} cannot be a delimiter. Change it.") from None
    number = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        remedy = setting("delimiter", '" "')
        raise InputError(
            f"{source}, row {number}: {error}. Check the quotes or, if {delimiter!r} is not what "
            f"stands between the columns, {remedy} with what does."
        ) from None


def read_body(text: bytes, layout: Layout, source: str) -> Body:
    """Read the rows of data. `text` is the whole file, in UTF-8."""
    lines = max(text.count(b"\n"), text.count(b"\r"))
    cells = min(lines * layout.width, text.count(layout.delimiter.encode()) + lines)
    # The cells are held twice while their pieces are joined, each with an offset of 8 bytes.
    sizes.check_memory(3 * len(text) + 16 * cells, source)
    return _by_pyarrow(text, layout) or _by_python(text, layout, source)


def _by_pyarrow(text: bytes, layout: Layout) -> Body | None:
    """Return what `_by_python` would, or None unless every line is one well-formed row."""
    from pyarrow import csv as arrow_csv

    line_ends = itertools.islice(_LINE_END.finditer(text), layout.first_row - 2, None)
    body = pa.py_buffer(text).slice(next(line_ends).end())
    if not _is_plain(body, layout.delimiter):
        return None
    names = [str(k) for k in range(layout.width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(delimiter=layout.delimiter, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if any(pc.max(pc.binary_length(c)).as_py() for c in table.columns[layout.header_width :]):
        return None
    blank = np.arange(len(table))
    for column in table.columns:
        cells = column if len(blank) == len(table) else column.take(blank)
        blank = blank[np.asarray(pc.equal(pc.utf8_trim_whitespace(cells), ""), dtype=bool)]
    kept = np.delete(np.arange(len(table)), blank)
    columns = (table.column(k).combine_chunks() for k in layout.named)
    last = [column[kept[-1]].as_py() for column in table.columns]
    return Body(kept + layout.first_row, [c.take(kept) if len(blank) else c for c in columns], last)


def _is_plain(body: pa.Buffer, delimiter: str) -> bool:
    """Whether no cell starts with a space, and all quotes enclose a whole cell on one line."""
    if not delimiter.isascii() or delimiter in '"\r\n' or body[:3].to_pybytes() == b"\xef\xbb\xbf":
        return False  # pyarrow takes one byte as a delimiter, and would drop a byte-order mark
    mark = rf"\x{ord(delimiter):02x}"
    cell = rf'(?:"(?:[^"\r\n]|"")*"|[^ "\r\n{mark}][^"\r\n{mark}]*)'
    # A run of spaces is one delimiter to Python, and several to pyarrow.
    line = rf"(?:{cell}(?: {cell})*)?" if delimiter == " " else rf"{cell}?(?:{mark}{cell}?)*"
    offsets = pa.py_buffer(np.array([0, body.size], dtype=np.int64))
    whole = pa.Array.from_buffers(pa.large_binary(), 1, [None, offsets, body])
    return bool(pc.match_substring_regex(whole, rf"\A{line}(?:[\r\n]{line})*\z")[0].as_py())


def _by_python(text: bytes, layout: Layout, source: str) -> Body:
    line_numbers: list[Ints] = []
    chunks: list[list[pa.Array]] = [[] for _ in layout.named]
    width, header_width = layout.width, layout.header_width
    rows = (row for row in rows_of(text, layout.delimiter, source) if row[0] >= layout.first_row)
    while chunk := list(itertools.islice(rows, _CHUNK)):
        for number, cells in chunk:
            if len(cells) != width or (width > header_width and any(cells[header_width:])):
                raise _wrong_width(number, len(cells), layout, source)
        line_numbers.append(np.array([number for number, _ in chunk], dtype=np.int64))
        columns = list(zip(*(cells for _, cells in chunk), strict=True))
        for parts, k in zip(chunks, layout.named, strict=True):
            parts.append(pa.array(columns[k], pa.large_string()))
        last = chunk[-1][1]
    return Body(np.concatenate(line_numbers), [pa.concat_arrays(parts) for parts in chunks], last)


def _wrong_width(number: int, count: int, layout: Layout, source: str) -> InputError:
    row_names = ""
    if number == layout.first_row and count == layout.header_width + 1:
        row_names = (
            " If each row starts with its name, as R writes it, add a name for that column at the "
            "start of the header."
        )
    return InputError(
        f"{source}, row {number}: {count} cells, but the header has {layout.header_width}. Quote "
        f"any cell that holds {layout.delimiter!r}, and remove notes from the table.{row_names} "
        f"{header_hint(layout.header_row)}"
    )
