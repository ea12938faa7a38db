"""Reading the files of Stata, SPSS and SAS, with their value labels and codes for missing."""

import codecs
import io
import re
from typing import Any

import pandas as pd

from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.readers import dates, sizes
from medmatch_dist.data.readers.labels import labelled_table
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError

# Python's names for encodings that iconv, which pyreadstat uses, knows by quite another name.
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}


def read_stata(content: bytes, file: TableFile, source: str) -> Table:
    frame, metadata = _read("read_dta", content, file, source, disable_datetime_conversion=True)
    float32_columns = [
        name for name, kind in metadata.readstat_variable_types.items() if kind == "float"
    ]
    frame = frame.astype(dict.fromkeys(float32_columns, "float32"))
    table = labelled_table(frame, file, source, metadata.variable_value_labels, {})
    table.reading.date_units = dates.units(metadata.original_variable_types)
    return table


def read_spss(content: bytes, file: TableFile, source: str) -> Table:
    frame, metadata = _read("read_sav", content, file, source, user_missing=True)
    missing = {
        column: [(each["lo"], each["hi"]) for each in ranges]
        for column, ranges in metadata.missing_ranges.items()
    }
    return labelled_table(frame, file, source, metadata.variable_value_labels, missing)


def read_sas(content: bytes, file: TableFile, source: str) -> Table:
    reader = "read_xport" if content.startswith(b"HEADER RECORD") else "read_sas7bdat"
    frame, metadata = _read(reader, content, file, source, disable_datetime_conversion=True)
    table = Table.from_frame(frame, source, file.decimal)
    table.reading.date_units = dates.units(metadata.original_variable_types)
    return table


def _read(
    reader: str, content: bytes, file: TableFile, source: str, **options: bool
) -> tuple[pd.DataFrame, Any]:
    """Return the cells and their metadata, from the function of pyreadstat named `reader`."""
    import pyreadstat

    read, encoding = getattr(pyreadstat, reader), _iconv_name(file.encoding)
    try:
        shape = read(io.BytesIO(content), metadataonly=True, encoding=encoding)[1]
        sizes.check_shape(shape.number_rows or 0, shape.number_columns, source)
        return read(io.BytesIO(content), encoding=encoding, **options)
    except (UnicodeError, pyreadstat.ReadstatError) as error:
        if file.encoding and "unsupported character set" in str(error):
            raise InputError(
                f"{source}: {file.encoding!r} is no encoding. Give one like cp1250."
            ) from None
        if isinstance(error, UnicodeError) or "byte sequence" in str(error):
            remedy = setting("encoding", '"cp1252"')
            raise InputError(
                f"{source}: its text is not {file.encoding or 'UTF-8'}. To say what it is, "
                f"{remedy} with its own code page."
            ) from None
        raise


def _iconv_name(encoding: str | None) -> str | None:
    """Respell an encoding for iconv, which knows ISO-8859-1 but not Python's latin-1."""
    try:
        name = codecs.lookup(encoding or "").name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name) or re.sub(r"^iso(?=\d)", "iso-", name).replace("_", "-")
