"""Reading a data frame that R has saved with ``saveRDS``.

The columns are converted here, because the rdata package's own conversion drops dates, 64-bit
integers and value labels.
"""

import codecs
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.readers import flaws
from medmatch_dist.data.readers.flaws import Flaw
from medmatch_dist.data.readers.grid import ROW_NAMES
from medmatch_dist.data.readers.labels import labelled_table
from medmatch_dist.data.readers.r_objects import RObject, parse
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError

_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_rds(content: bytes, file: TableFile, source: str) -> Table:
    if content.startswith((b"RDX", b"RDA", b"RDB")):
        raise InputError(f"{source} was written by save(). Write the one table with saveRDS().")
    whole = parse(content, file.encoding)
    try:
        codecs.lookup(encoding := whole.decoder.encoding)
    except LookupError:
        remedy = setting("encoding", '"cp1252"')
        raise InputError(
            f"{source}: its text is not {encoding}. To say what it is, {remedy}."
        ) from None
    if "data.frame" not in (classes := whole.get("class")):
        what = f"an object of class {classes[0]}" if classes else "a vector, a matrix or a list"
        raise InputError(
            f"{source} holds {what}, and not a table. Write it with saveRDS(as.data.frame(x), ...)."
        )
    return _table(whole, file, source)


def _table(whole: RObject, file: TableFile, source: str) -> Table:
    columns, labels, missing, found, nested = [], {}, {}, {}, []
    names = whole.get("names")
    for name, column in zip(names, whole.parts(), strict=True):
        if not column.is_plain or np.prod(column.get("dim")[1:]) > 1:
            nested.append(name)
            continue
        cells, flaw = _cells(column)
        columns.append(pd.Series(cells, name=name))
        if flaw:
            found[name] = flaw
        if codes := column.attribute("labels"):  # as the haven package stores value labels
            pairs = zip(codes.values(), codes.get("names"), strict=False)
            labels[name] = {code: label for code, label in pairs if not pd.isna(code)}
        missing[name] = [(code, code) for code in column.get("na_values")]
        if limits := column.get("na_range"):
            missing[name].append(tuple(limits))
    row_names = whole.attribute("row.names")
    if row_names and row_names.kind == "STR" and ROW_NAMES not in names:
        columns.append(pd.Series(row_names.values(), name=ROW_NAMES))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    frame = pd.concat([frame, pd.DataFrame(None, frame.index, nested)], axis=1)
    found |= {name: Flaw(np.ones(len(frame), dtype=bool), flaws.NESTED) for name in nested}
    table = labelled_table(frame, file, source, labels, missing)
    return flaws.with_flaws(table, whole.decoder.flaws(table) | found)


def _cells(column: RObject) -> tuple[Any, Flaw | None]:
    """Convert one column to the pandas type that corresponds to its class in R."""
    values, classes = column.values(), column.get("class")
    if column.kind == "STR":
        return values, None
    if "integer64" in classes:  # the bits of each integer are stored in a double
        whole = np.asarray(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == _MISSING_INTEGER64), None
    if column.kind == "LGL":
        return pd.arrays.BooleanArray(np.ma.getdata(values), np.ma.getmaskarray(values)), None
    numbers = np.ma.filled(values.astype(float), np.nan)
    numbers[np.isnan(numbers)] = np.nan  # R's own NA is a kind of NaN at which NumPy warns
    if "factor" in classes:
        levels = np.array([None, *column.get("levels")], dtype=object)
        is_bad = (numbers < 0) | (numbers >= len(levels))
        cells = pd.Categorical(levels[np.nan_to_num(numbers * ~is_bad).astype(int)])
        flaw = Flaw(is_bad, "a factor's code that has no level. Make the factor again.")
        return cells, flaw if is_bad.any() else None
    if "Date" in classes or "POSIXct" in classes:
        return _dates(numbers, column)
    return numbers, None


def _dates(numbers: np.ndarray, column: RObject) -> tuple[Any, Flaw]:
    """Convert R's days or seconds since 1970. A time is given as the clock showed it."""
    are_days = "Date" in column.get("class")
    is_bad = flaws.outside_calendar(numbers * 86_400 if are_days else numbers)
    known, flaw = np.where(is_bad, np.nan, numbers), Flaw(is_bad, flaws.BAD_DATE)
    if are_days:
        return np.floor(known).astype("datetime64[D]"), flaw
    zone = next(iter(column.get("tzone")), "") or "UTC"
    times = pd.DatetimeIndex(np.round(known * 1e6).astype("datetime64[us]"), tz="UTC")
    try:
        return times.tz_convert(zone).tz_localize(None), flaw
    except (KeyError, ValueError):
        return np.full(len(numbers), np.nan), Flaw(~np.isnan(numbers), flaws.bad_zone(zone))
