"""Reading the formats whose cells have types: Parquet, Feather, Stata, SAS and Excel."""

import io
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from medmatch_dist import limits
from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.readers import grid
from medmatch_dist.data.table import Reading, Table, as_label
from medmatch_dist.errors import InputError, listing, suggest


def read_parquet(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(pa.BufferReader(content))
    rows, columns = opened.metadata.num_rows, opened.metadata.num_columns
    grid.check_shape(rows, columns, source)
    if 8 * rows * columns > limits.memory():
        raise InputError(
            f"{source} needs {limits.gigabytes(8 * rows * columns)} of memory, more than this "
            "machine has. Keep only the columns that the model uses."
        )
    return Table.from_frame(opened.read(), source, file.decimal)


def read_feather(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import feather

    return Table.from_frame(feather.read_table(pa.BufferReader(content)), source, file.decimal)


def read_stata(content: bytes, file: TableFile, source: str) -> Table:
    frame, metadata = _read_with_pyreadstat("read_dta", content, file)
    float32_columns = [
        name for name, kind in metadata.readstat_variable_types.items() if kind == "float"
    ]
    table = Table.from_frame(
        frame.astype(dict.fromkeys(float32_columns, "float32")), source, file.decimal
    )
    read_as_codes = {table.fresh().named(column) for column in file.codes}
    table.reading.value_labels = {
        column: _unique_labels(labels)
        for column, labels in metadata.variable_value_labels.items()
        if column not in read_as_codes
    }
    table.reading.written_labels = {
        column: {
            as_label(code): label for code, label in metadata.variable_value_labels[column].items()
        }
        for column in table.reading.value_labels
    }
    return table


def _unique_labels(labels: Mapping[Any, str]) -> dict[str, str]:
    """Return each code's label. A label that several codes share gets the code added to it."""
    texts = {as_label(code): as_label(label) for code, label in labels.items()}
    uses = Counter(texts.values())
    return {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in texts.items()}


def read_sas(content: bytes, file: TableFile, source: str) -> Table:
    reader = "read_xport" if content.startswith(b"HEADER RECORD") else "read_sas7bdat"
    return Table.from_frame(_read_with_pyreadstat(reader, content, file)[0], source, file.decimal)


def _read_with_pyreadstat(reader: str, content: bytes, file: TableFile) -> tuple[pd.DataFrame, Any]:
    """Return the cells and their metadata. Dates are left as the numbers that the file stores."""
    import pyreadstat

    read = getattr(pyreadstat, reader)
    try:
        return read(io.BytesIO(content), disable_datetime_conversion=True, encoding=file.encoding)
    except UnicodeError:
        raise ValueError("its text is not UTF-8: " + setting("encoding", '"cp1252"')) from None


def read_workbook(content: bytes, file: TableFile, source: str) -> Table:
    """Read one sheet, and keep its row numbers. A formula is read as its saved value."""
    from python_calamine import CalamineWorkbook

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    name = _choose_sheet(book, file.sheet, source)
    if len(book.sheet_names) > 1:
        source = f"{source}, sheet {name!r}"
    sheet = book.get_sheet_by_name(name)
    grid.check_shape(sheet.height, sheet.width, source)
    first = sheet.start[0] + 1 if sheet.start else 1
    rows = [row for row in enumerate(sheet.to_python(), first) if grid.filled(row[1])]
    position = grid.header_position(rows[: grid.HEAD], file.header, source)
    (header_row, header), body = rows[position], rows[position + 1 :]
    if body:
        grid.refuse_total(body[-1], source)
    named = grid.filled(header)
    frame = pd.DataFrame(
        [[None if cells[k] == "" else cells[k] for k in named] for _, cells in body],
        columns=[as_label(header[k]) for k in named],
        dtype=object,
    )
    reading = Reading(remarks=grid.title_remarks(rows, position, source), header=header_row)
    reading.settle_decimal(file.decimal, set())
    numbers = np.array([number for number, _ in body], dtype=np.int64)
    return Table(source, frame.infer_objects(), numbers, reading)


def _choose_sheet(book: Any, wanted: str | int | None, source: str) -> str:
    """Return the name of the wanted sheet or, by default, of the only one that is not empty."""
    names = book.sheet_names
    if wanted is None:
        used = [name for name in names if book.get_sheet_by_name(name).start is not None]
        if len(used) > 1:
            remedy = setting("sheet", f'"{used[0]}"')
            raise InputError(
                f"{source} has the sheets {listing(map(repr, used), 20)}. To pick one, {remedy}."
            )
        return str((used or names)[0])
    for name in names:
        if name.strip().casefold() == str(wanted).strip().casefold():
            return str(name)
    if isinstance(wanted, int) and wanted <= len(names):
        return str(names[wanted - 1])
    raise InputError(f"{source} has no sheet {wanted!r}. {suggest(str(wanted), names)}")
