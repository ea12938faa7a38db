"""Reading a table from one sheet of an Excel or OpenDocument workbook."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Ints
from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.readers import grid
from medmatch_dist.data.readers.sheets import Sheet, Workbook, address
from medmatch_dist.data.table import Reading, Table, as_label
from medmatch_dist.errors import InputError, listing, suggest


def read_workbook(content: bytes, file: TableFile, source: str) -> Table:
    """Read one sheet, and keep its row numbers. A formula is read as its saved value."""
    book = Workbook(content, source)
    name = _choose_sheet(book, file.sheet, source)
    if len(book.names) > 1:
        source = f"{source}, sheet {name!r}"
    sheet = book.sheet(name)
    top, bottom, header = _header(sheet, file.header, source)
    named = grid.filled(header)
    body, beside = [], []
    for number, cells in sheet.rows:
        if number > bottom:
            if any(str(cells[k]).strip() for k in named):
                body.append((number, cells))
            else:
                beside.append(address(number, sheet.columns[grid.filled(cells)[0]]))
    if body:
        grid.refuse_total(body[-1], source)
    frame = pd.DataFrame(
        [[None if cells[k] == "" else cells[k] for k in named] for _, cells in body],
        columns=[as_label(header[k]) for k in named],
        dtype=object,
    )
    numbers = np.array([number for number, _ in body], dtype=np.int64)
    reading = Reading(
        remarks=grid.title_remarks(sheet.rows, top, source), header=sheet.rows[top][0]
    )
    if beside:
        reading.remarks.append(
            f"{source}: rows with cells only outside the named columns are skipped: "
            f"{listing(beside)}."
        )
    reading.remarks += _remarks(sheet, numbers, [sheet.columns[k] for k in named], source)
    reading.settle_decimal(file.decimal, set())
    return Table(source, frame.infer_objects(), numbers, reading)


def _header(sheet: Sheet, given: int | None, source: str) -> tuple[int, int, list[Any]]:
    """Return the header's position among the rows, the number of its last row, and its names.

    A header takes several rows if some of its cells are merged downwards. A column's name is then
    the lowest one above it, since a higher one is the title of a group of columns.
    """
    head = [(number, list(cells)) for number, cells in sheet.rows[: grid.HEAD]]
    by_number, spans = dict(head), []
    for first_row, column, last_row, _ in sheet.merged:
        k = bisect_left(sheet.columns, column)
        if first_row == last_row or first_row not in by_number or column not in sheet.columns:
            continue
        # A merged cell with nothing under it is a note beside the table, and no column's name.
        has_data = any(str(cells[k]).strip() for number, cells in head if number > last_row)
        if has_data and str(by_number[first_row][k]).strip():
            spans.append((first_row, last_row))
            for number, cells in head:
                if first_row < number <= last_row:
                    cells[k] = by_number[first_row][k]
    position = grid.header_position(head, given, source)
    found = head[position][0]
    covering = [(found, found), *(span for span in spans if span[0] <= found <= span[1])]
    first, last = min(span[0] for span in covering), max(span[1] for span in covering)
    block = [k for k, (number, _) in enumerate(head) if first <= number <= last]
    names = [
        next((cell for cell in reversed(column) if str(cell).strip()), "")
        for column in zip(*(head[k][1] for k in block), strict=True)
    ]
    return block[0], last, names


def _remarks(sheet: Sheet, rows: Ints, columns: Sequence[int], source: str) -> Iterator[str]:
    """Yield a note for each way in which the data differ from what the sheet shows."""
    if not len(rows):
        return
    hidden = [
        row
        for span in sheet.hidden
        for row in rows[slice(*rows.searchsorted([span.start, span.stop]))]
    ]
    if hidden:
        yield (
            f"{source}, {'rows' if len(hidden) > 1 else 'row'} {listing(hidden)}: hidden or "
            "filtered out in the sheet, but read as data. Delete any row that is not to be used."
        )
    merged = [
        f"{address(top, left)}:{address(bottom, right)}"
        for top, left, bottom, right in sorted(sheet.merged)
        if rows[0] <= top <= rows[-1] and left in columns
    ]
    if merged:
        yield (
            f"{source}: only the first cell of a merged range has its value, and the others are "
            f"missing ({listing(merged)}). Unmerge them, and fill each in."
        )


def _choose_sheet(book: Workbook, wanted: str | int | None, source: str) -> str:
    """Return the name of the wanted sheet or, by default, of the only one that is not empty."""
    names = book.names
    if wanted is None:
        used = names if len(names) == 1 else [name for name in names if not book.is_empty(name)]
        if len(used) > 1:
            remedy = setting("sheet", f'"{used[0]}"')
            raise InputError(
                f"{source} has the sheets {listing(map(repr, used), 20)}. To pick one, {remedy}."
            )
        return (used or names)[0]
    for name in names:
        if name.strip().casefold() == str(wanted).strip().casefold():
            return name
    if isinstance(wanted, int) and wanted <= len(names):
        return names[wanted - 1]
    raise InputError(f"{source} has no sheet {wanted!r}. {suggest(str(wanted), names)}")
