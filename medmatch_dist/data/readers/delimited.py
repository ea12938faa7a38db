"""Reading CSV and similar files. Every cell stays text, so that ids keep their leading zeros."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa

from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.numerals import marks_shown
from medmatch_dist.data.readers import grid
from medmatch_dist.data.readers.decoding import decode
from medmatch_dist.data.table import Reading, Table
from medmatch_dist.errors import InputError

_DELIMITERS = "\t;,|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[\r\n]')  # Excel's optional first line, such as sep=;
_CHUNK = 300  # rows read at a time; more would set off the garbage collector again and again


def read_delimited(content: bytes, file: TableFile, source: str) -> Table:
    """Read a delimited text file. Each row is numbered by its line in the file."""
    text, is_guess = decode(content, source, file.encoding)
    if "\0" in text[:10_000]:
        raise InputError(f"{source} is not text. Give it the suffix of its format, such as .xlsx.")
    declared = _SEP_LINE.match(text)
    if declared:
        text = text[declared.end() - 1 :]
    delimiter = file.delimiter or (declared[1] if declared else _guess_delimiter(text, source))
    rows = _rows(text, delimiter, source)
    head = list(itertools.islice(rows, grid.HEAD))
    position = grid.header_position(head, file.header, source)
    (header_row, header), body = head[position], head[position + 1 :]
    named = grid.filled(header)
    usual_width = Counter(len(cells) for _, cells in body).most_common(1)[0][0] if body else 0
    # A delimiter at the end of every row, or of the header alone, is harmless. So the rows may be
    # wider or narrower than the header, if they cover the named columns and the rest is empty.
    usual_width_fits = usual_width > named[-1] and not any(
        "".join(c[len(header) :]).strip() for _, c in body
    )
    width = usual_width if usual_width_fits else len(header)

    line_numbers: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in named]
    rows = itertools.chain(body, rows)
    while chunk := list(itertools.islice(rows, _CHUNK)):
        for number, cells in chunk:
            if len(cells) != width or (width > len(header) and any(cells[len(header) :])):
                raise InputError(
                    f"{source}, row {number}: {len(cells)} cells, but the header has "
                    f"{len(header)}. Quote any cell that holds {delimiter!r}, and remove notes "
                    f"from the table. {grid.header_hint(header_row)}"
                )
        line_numbers += (number for number, _ in chunk)
        grid.check_shape(len(line_numbers), len(named), source)
        columns = list(zip(*(cells for _, cells in chunk), strict=True))
        for parts, k in zip(chunks, named, strict=True):
            parts.append(pa.array(columns[k], pa.large_string()))
        last = chunk[-1]
    if line_numbers:
        grid.refuse_total(last, source)

    arrays = [pa.chunked_array(parts, pa.large_string()).combine_chunks() for parts in chunks]
    frame = pd.DataFrame({k: pd.arrays.ArrowStringArray(a) for k, a in enumerate(arrays)})
    frame.columns = pd.Index([header[k] for k in named], dtype=object)
    reading = Reading(remarks=grid.title_remarks(head, position, source), header=header_row)
    if is_guess:
        reading.remarks.append(f"{source} is not UTF-8, and is read as Windows-1252.")
    reading.settle_decimal(file.decimal, marks_shown(arrays), delimiter)
    return Table(source, frame, np.array(line_numbers, dtype=np.int64), reading)


def _rows(text: str, delimiter: str, source: str, strict: bool = True) -> Iterator[grid.Row]:
    """Yield the line number and the cells of each row that is not blank."""
    try:
        reader = csv.reader(
            io.StringIO(text, newline=""), delimiter=delimiter, strict=strict, skipinitialspace=True
        )
    except ValueError:
        raise InputError(f"{source}: {delimiter!r} cannot be a delimiter. Change it.") from None
    number = 1
    try:
        for cells in reader:
            if "".join(cells).strip():
                yield number, cells
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {number}: {error}. Check the quotes.") from None


def _guess_delimiter(text: str, source: str) -> str:
    """Return the delimiter that cuts the most rows into equally many cells."""
    scores = {}
    for delimiter in _DELIMITERS:
        try:
            head = list(itertools.islice(_rows(text[: 2**22], delimiter, source, False), grid.HEAD))
        except InputError:
            continue
        widths = Counter(len(cells) for _, cells in head if len(cells) > 1)
        if widths:
            width, count = widths.most_common(1)[0]
            scores[delimiter] = count, width
    best = sorted(scores, key=scores.__getitem__, reverse=True)
    if len(best) > 1 and scores[best[0]] == scores[best[1]]:
        remedy = setting("delimiter", '";"')
        raise InputError(
            f"{source}: either {best[0]!r} or {best[1]!r} could be between the columns. To say "
            f"which, {remedy}."
        )
    return best[0] if best else ","
