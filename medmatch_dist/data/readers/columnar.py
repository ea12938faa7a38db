"""Reading Parquet and Feather files."""

import re
import zoneinfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from medmatch_dist.arrays import Flags
from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers import flaws
from medmatch_dist.data.readers.flaws import Flaw
from medmatch_dist.data.table import Table, sizes

_CONVERSION_ERRORS = pa.ArrowException, ValueError, TypeError, KeyError, OverflowError
_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def read_parquet(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import parquet

    opened = parquet.ParquetFile(pa.BufferReader(content))
    sizes.check_shape(opened.metadata.num_rows, opened.metadata.num_columns, source)
    return _table(opened.read(), file, source)


def read_feather(content: bytes, file: TableFile, source: str) -> Table:
    from pyarrow import feather

    return _table(feather.read_table(pa.BufferReader(content)), file, source)


def _table(arrow: pa.Table, file: TableFile, source: str) -> Table:
    found: dict[str, Flaw] = {}
    for k, name in enumerate(arrow.column_names):
        column, flaw = _without_flaws(arrow.column(k))
        if flaw:
            arrow, found[name] = arrow.set_column(k, name, column), flaw
    try:
        frame = arrow.to_pandas(integer_object_nulls=True)
    except MemoryError:
        raise
    except _CONVERSION_ERRORS:
        frame = _column_by_column(arrow, found)
    return flaws.with_flaws(Table.from_frame(frame, source, file.decimal), found)


def _without_flaws(column: pa.ChunkedArray) -> tuple[pa.ChunkedArray, Flaw | None]:
    """Return a column in which the cells that have no value as a number or as text are blank."""
    kind = column.type
    if pa.types.is_nested(kind) and not pa.types.is_run_end_encoded(kind):
        return pa.chunked_array([pa.nulls(len(column))]), Flaw(_filled(column), flaws.NESTED)
    if pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz):
        counts = column.cast(pa.int32() if kind == pa.date32() else pa.int64()).to_numpy()
        unit = 1 / 86_400 if kind == pa.date32() else _PER_SECOND[getattr(kind, "unit", "ms")]
        flaw = Flaw(flaws.outside_calendar(counts / unit), flaws.BAD_DATE)
    elif not _is_valid(column):
        column = column.cast(kind.value_type) if pa.types.is_dictionary(kind) else column
        cells = column.cast(pa.large_binary()).fill_null(b"").to_pylist()
        is_bad = np.array([cell.decode("utf-8", "ignore").encode() != cell for cell in cells])
        flaw = Flaw(is_bad, "not UTF-8 text. Correct it, or save the text as UTF-8.")
        column = pc.if_else(is_bad, None, column)
        column.validate(full=True)  # any other fault is damage to the file
        return column, flaw
    else:
        return column, None
    return (pc.if_else(flaw.where, None, column), flaw) if flaw.where.any() else (column, None)


def _is_valid(column: pa.ChunkedArray) -> bool:
    """Whether a column of text is UTF-8, which its reader does not check."""
    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        try:
            column.validate(full=True)
        except pa.ArrowInvalid:
            return False
    return True


def _filled(column: pa.ChunkedArray) -> Flags:
    return ~np.asarray(column.is_null(), dtype=bool)


def _column_by_column(arrow: pa.Table, found: dict[str, Flaw]) -> pd.DataFrame:
    """Convert the columns by their own types, and add the flaws of any that fail to `found`.

    The types that pandas noted in the file are ignored, since they may need another package.
    """
    columns = []
    for index in (arrow.schema.pandas_metadata or {}).get("index_columns", []):
        if isinstance(index, dict) and index["name"] not in (None, *arrow.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(arrow):
                columns.append(pd.Series(numbers, name=index["name"]))
    for name, column in zip(arrow.column_names, arrow.columns, strict=True):
        if not re.fullmatch(r"__index_level_\d+__", name):
            cells, flaw = _converted(column)
            columns.append(cells.rename(name))
            if flaw:
                found[name] = flaw
    return pd.concat(columns, axis=1)


def _converted(column: pa.ChunkedArray) -> tuple[pd.Series, Flaw | None]:
    kind = column.type
    try:
        return column.to_pandas(integer_object_nulls=True), None
    except MemoryError:
        raise
    except _CONVERSION_ERRORS:
        if pa.types.is_dictionary(kind):  # pandas refuses a level that is blank or repeated
            cells, flaw = _converted(column.cast(kind.value_type))
            return cells.astype("category"), flaw
        if pa.types.is_time(kind):  # Python's times have no nanoseconds
            return column.cast(pa.string()).to_pandas(), None
    zone = getattr(kind, "tz", None)
    problem = f"its type, {kind}, cannot be read. Save the column as numbers or text."
    if zone and zone not in zoneinfo.available_timezones():
        problem = flaws.bad_zone(zone)
    return pd.Series([None] * len(column)), Flaw(_filled(column), problem)
