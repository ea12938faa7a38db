"""Reading CSV and similar files. Every cell stays text, so that ids keep their leading zeros.

The first rows settle the delimiter and the header. `text_rows` then reads the rest.
"""

import itertools
import re
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from medmatch_dist import limits
from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.numerals import marks_shown
from medmatch_dist.data.readers import flaws, grid
from medmatch_dist.data.readers.decoding import GAP, as_utf8, with_gaps
from medmatch_dist.data.readers.text_rows import Layout, read_body, rows_of
from medmatch_dist.data.table import Reading, Table, sizes
from medmatch_dist.errors import InputError, listing

_DELIMITERS = "\t;,|"
_SEP_LINE = re.compile(r'"?sep=(.)"?(?=[\r\n])')  # Excel's optional first line, such as sep=;
_LINE_COST = 64  # the least memory, in bytes, that reading a line takes
_SAMPLE = 2**22  # bytes at the top of a file, from which its delimiter is guessed
# A header as R's write.table writes it: every name is in quotes. The group is the delimiter.
_QUOTED_HEADER = re.compile(rb'\s*"[^"\r\n]*"(?:([^"\r\n])"[^"\r\n]*")+ *[\r\n]')


def read_delimited(content: bytes, file: TableFile, source: str) -> Table:
    """Read a delimited text file. Each row is numbered by its line in the file."""
    try:
        text, is_guess = as_utf8(content, source, file.encoding)
    except InputError:
        if (table := _read_with_gaps(content, file, source)) is None:
            raise
        return table
    table = _read_text(text, file, source)
    if is_guess:
        # The letters are shown without their words, which could be people's names.
        letters = sorted(set(content.translate(None, bytes(range(128))).decode("cp1252")))
        remedy = setting("encoding", '"cp1250"')
        table.reading.remarks.append(
            f"{source} is not UTF-8, and is read as Windows-1252. It then holds "
            f"{listing(letters, 10)}. If those are wrong, {remedy} with its own code page."
        )
    return table


def _read_with_gaps(content: bytes, file: TableFile, source: str) -> Table | None:
    """Read a file in which some bytes cannot be decoded, if only cells of data are affected."""
    if (text := with_gaps(content, file.encoding)) is None:
        return None
    try:
        table = _read_text(text, file, source)
    except InputError:
        return None
    if any(GAP in name for name in table.frame.columns):
        return None
    problem = flaws.bad_text(file.encoding or "utf-8")
    found = {
        name: flaws.Flaw(cells.str.contains(GAP, regex=False).to_numpy(bool), problem)
        for name, cells in table.frame.items()
    }
    return flaws.with_flaws(table, found)


def _read_text(text: bytes, file: TableFile, source: str) -> Table:
    if b"\0" in text[:10_000]:
        raise InputError(f"{source} is not text. Give it the suffix of its format, such as .xlsx.")
    _check_lines(text, source)
    declared = _SEP_LINE.match(text[:16].decode("utf-8", "ignore"))
    if declared:
        text = text[len(declared[0].encode()) :]
    delimiter = file.delimiter or (declared[1] if declared else _guess_delimiter(text, source))
    try:
        return _read(text, delimiter, file, source)
    except InputError as error:
        if "Check the quotes" not in str(error) or b'\\"' not in text:
            raise
        # R's write.table puts a backslash before a quote in a cell, where CSV doubles the quote.
        return _read(text.replace(b'\\"', b'""'), delimiter, file, source)


def _read(text: bytes, delimiter: str, file: TableFile, source: str) -> Table:
    head = []
    for row in itertools.islice(rows_of(text, delimiter, source), grid.HEAD):
        sizes.check_counts(0, len(row[1]), source)
        head.append(row)
    position = grid.header_position(head, file.header, source)
    (header_row, header), body = head[position], head[position + 1 :]
    reading = Reading(remarks=grid.title_remarks(head, position, source), header=header_row)
    if _has_row_names(header, body, delimiter, bool(_QUOTED_HEADER.match(text[:_SAMPLE]))):
        header = ["" if grid.ROW_NAMES in header else grid.ROW_NAMES, *header]
        reading.remarks.append(
            f"{source}: the header has one name fewer than the rows have cells, so the first cell "
            "of each row is read as its name, as in R."
        )
    named = grid.filled(header)
    usual_width = Counter(len(cells) for _, cells in body).most_common(1)[0][0] if body else 0
    # A delimiter at the end of every row, or of the header alone, is harmless. So the rows may be
    # wider or narrower than the header, if they cover the named columns and the rest is empty.
    usual_width_fits = usual_width > named[-1] and not any(
        "".join(c[len(header) :]).strip() for _, c in body
    )
    width = usual_width if usual_width_fits else len(header)
    if not body:
        raise InputError(f"{source} has no rows of data.")

    layout = Layout(delimiter, header_row, len(header), body[0][0], width, named)
    line_numbers, arrays, last = read_body(text, layout, source)
    grid.refuse_total((line_numbers[-1], last), source)
    frame = pd.DataFrame({k: pd.arrays.ArrowStringArray(a) for k, a in enumerate(arrays)})
    frame.columns = pd.Index([header[k] for k in named], dtype=object)
    reading.settle_decimal(file.decimal, marks_shown(arrays), delimiter)
    return Table(source, frame, line_numbers, reading)


def _check_lines(text: bytes, source: str) -> None:
    """Refuse too many lines, or too long a one, before any is parsed."""
    lines = max(text.count(b"\n"), text.count(b"\r"))
    sizes.check_counts(lines - 1, 0, source)
    sizes.check_memory(_LINE_COST * lines, source)
    for end in range(limits.LINE_BYTES, len(text), limits.LINE_BYTES):
        if all(text.find(mark, end - limits.LINE_BYTES, end) < 0 for mark in (b"\n", b"\r")):
            raise InputError(
                f"{source} has a line of more than {limits.LINE_BYTES // 2**20} MB, which is the "
                "limit. Check that it is a table, with a line for each row."
            )


def _has_row_names(
    header: Sequence[str], body: Sequence[grid.Row], delimiter: str, is_quoted: bool
) -> bool:
    """Whether each row starts with a name that the header leaves out, as R's write.table does.

    A header that has lost its last name, or a decimal comma in a file of commas, also gives rows
    with one cell too many. To read those this way would shift every column. So the file must show
    a further mark of R: a header in quotes, or rows that are numbered.
    """
    firsts = [cells[0] for _, cells in body]
    is_numbered = all(first.isdecimal() for first in firsts)
    return (
        all(len(cells) == len(header) + 1 for _, cells in body)
        and any(cells[-1].strip() for _, cells in body)
        and len(set(firsts)) == len(firsts)
        and (is_quoted or is_numbered if delimiter in "\t " else is_quoted and is_numbered)
    )


def _guess_delimiter(text: bytes, source: str) -> str:
    """Return the delimiter that cuts the most rows into equally many cells.

    Spaces are common inside cells, so a space is chosen only if it stands between the quoted names
    of a header, or if it cuts rows with numbers evenly and no other delimiter cuts any row.
    """
    sample = text[:_SAMPLE].decode("utf-8", "ignore").encode()
    if (quoted := _QUOTED_HEADER.match(sample)) and quoted[1] == b" ":
        return " "
    widths = {delimiter: _widths(sample, delimiter, source) for delimiter in _DELIMITERS}
    scores = {}
    for delimiter, found in widths.items():
        if counts := Counter(width for width in found if width > 1):
            width, count = counts.most_common(1)[0]
            scores[delimiter] = count, width
    if not scores:
        first, *rest = _widths(sample, " ", source) or [0]
        is_even = first > 2 and set(rest) in ({first}, {first + 1})
        return " " if is_even and re.search(rb"\s-?[\d.,]+\s", sample) else ","
    best = sorted(scores, key=scores.__getitem__, reverse=True)
    if len(best) > 1 and scores[best[0]] == scores[best[1]]:
        remedy = setting("delimiter", '";"')
        raise InputError(
            f"{source}: either {best[0]!r} or {best[1]!r} could be between the columns. To say "
            f"which, {remedy}."
        )
    return best[0]


def _widths(sample: bytes, delimiter: str, source: str) -> list[int]:
    """Return the number of cells in each of the first rows, or none if they cannot be cut so."""
    try:
        rows = itertools.islice(rows_of(sample, delimiter, source, strict=False), grid.HEAD)
        return [len(cells) for _, cells in rows]
    except InputError:
        return []
