"""Reading a data frame that R has saved with ``saveRDS``.

The rdata package parses the file, and runs none of the R code that it may hold. The columns are
converted here, because rdata's own conversion drops dates, 64-bit integers and value labels.
"""

import codecs
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.readers.grid import ROW_NAMES
from medmatch_dist.data.readers.labels import labelled_table
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing

_NUMBERS = ("LGL", "INT", "REAL")  # R's types of logical, integer and double vectors
_MISSING_INTEGER64 = np.iinfo(np.int64).min


def read_rds(content: bytes, file: TableFile, source: str) -> Table:
    from rdata.parser import parse_data

    if content.startswith((b"RDX", b"RDA", b"RDB")):
        raise InputError(f"{source} was written by save(). Write the one table with saveRDS().")
    parsed = parse_data(content, extension=".rds")
    whole = _Object(parsed.object, file.encoding or parsed.extra.encoding or "utf-8")
    try:
        codecs.lookup(whole.encoding)
        return _table(whole, file, source)
    except (UnicodeError, LookupError) as error:
        if isinstance(error, KeyError | IndexError):
            raise
        remedy = setting("encoding", '"cp1252"')
        raise InputError(
            f"{source}: its text is not {whole.encoding}. To say what it is, {remedy}."
        ) from None


def _table(whole: "_Object", file: TableFile, source: str) -> Table:
    if "data.frame" not in (classes := whole.get("class")):
        what = f"an object of class {classes[0]}" if classes else "a vector, a matrix or a list"
        raise InputError(
            f"{source} holds {what}, and not a table. Write it with saveRDS(as.data.frame(x), ...)."
        )
    columns, labels, missing, skipped = [], {}, {}, []
    names = whole.get("names")
    for name, column in zip(names, whole.parts(), strict=True):
        if column.kind not in (*_NUMBERS, "STR") or np.prod(column.get("dim")[1:]) > 1:
            skipped.append(repr(name))
            continue
        columns.append(pd.Series(_cells(column), name=name))
        if codes := column.attributes.get("labels"):  # as the haven package stores value labels
            pairs = zip(codes.values(), codes.get("names"), strict=False)
            labels[name] = {code: label for code, label in pairs if not pd.isna(code)}
        missing[name] = [(code, code) for code in column.get("na_values")]
        if limits := column.get("na_range"):
            missing[name].append(tuple(limits))
    row_names = whole.attributes.get("row.names")
    if row_names and row_names.kind == "STR" and ROW_NAMES not in names:
        columns.append(pd.Series(row_names.values(), name=ROW_NAMES))
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    table = labelled_table(frame, file, source, labels, missing)
    if skipped:
        table.reading.remarks.append(
            f"{source}: columns that hold lists or matrices are skipped: {listing(skipped)}."
        )
    return table


def _cells(column: "_Object") -> Any:
    """Convert one column to the pandas type that corresponds to its class in R."""
    values, classes = column.values(), column.get("class")
    if column.kind == "STR":
        return values
    if "integer64" in classes:  # the bits of each integer are stored in a double
        whole = np.asarray(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == _MISSING_INTEGER64)
    if column.kind == "LGL":
        return pd.arrays.BooleanArray(np.ma.getdata(values), np.ma.getmaskarray(values))
    numbers = np.ma.filled(values.astype(float), np.nan)
    numbers[np.isnan(numbers)] = np.nan  # R's own NA is a kind of NaN at which NumPy warns
    if "factor" in classes:
        levels = np.array([None, *column.get("levels")], dtype=object)
        return pd.Categorical(levels[np.nan_to_num(numbers).astype(int)])
    if "Date" in classes:
        return np.floor(numbers).astype("datetime64[D]")
    if "POSIXct" in classes:
        zone = next(iter(column.get("tzone")), "") or "UTC"
        return pd.to_datetime(numbers, unit="s", utc=True).tz_convert(zone).tz_localize(None)
    return numbers


class _Object:
    """An R object as rdata has parsed it. `encoding` is that of any text that declares none."""

    def __init__(self, parsed: Any, encoding: str) -> None:
        self._parsed, self.encoding = parsed.referenced_object or parsed, encoding
        self.kind: str = self._parsed.info.type.name
        self.attributes: dict[str, _Object] = {}
        link = self._parsed.attributes  # a linked list, in which each link has a name and a value
        while link is not None and link.info.type.name == "LIST":
            name = (link.tag.referenced_object or link.tag).value.value.decode("utf-8", "replace")
            self.attributes[name], link = _Object(link.value[0], encoding), link.value[1]

    def parts(self) -> "list[_Object]":
        return [_Object(part, self.encoding) for part in self._parsed.value]

    def get(self, attribute: str) -> list[Any]:
        """Return an attribute's values, or none if the object lacks it."""
        return list(self.attributes[attribute].values()) if attribute in self.attributes else []

    def values(self) -> Any:
        """Return a vector's numbers, or its texts with None for each that is missing."""
        from rdata.parser import CharFlags

        if self.kind != "STR":
            return self._parsed.value
        # R reads text that is marked latin1 as Windows-1252.
        marks = {CharFlags.UTF8: "utf-8", CharFlags.LATIN1: "cp1252"}
        marked = int(CharFlags.UTF8 | CharFlags.LATIN1)
        return [
            None
            if text.value is None
            else text.value.decode(marks.get(text.info.gp & marked, self.encoding))
            for text in self._parsed.value
        ]
