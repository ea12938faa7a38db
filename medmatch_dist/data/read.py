"""Files to tables."""

import codecs
import csv
import hashlib
import io

import numpy as np
import pandas as pd

from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.storage import Location

_DELIMITERS = {".csv": ",", ".tsv": "\t"}


def decode(content: bytes, path: Location) -> str:
    """UTF-8, or UTF-16 with a byte-order mark. Other encodings cannot be told apart safely."""
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text. Save the file as UTF-8.") from None


def read_table(path: Location) -> tuple[Table, str]:
    """A CSV, TSV or Parquet file, and the SHA-256 of its bytes."""
    content = path.read()
    suffix = path.suffix.lower()
    if suffix in _DELIMITERS:
        table = _delimited(decode(content, path), _DELIMITERS[suffix], path)
    elif suffix == ".parquet":
        table = _parquet(content, path)
    else:
        raise InputError(f"{path}: unknown format. Save the table as .csv, .tsv or .parquet.")
    return table, hashlib.sha256(content).hexdigest()


def _parquet(content: bytes, path: Location) -> Table:
    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is not readable Parquet ({error}). Write it again.") from None
    return Table.from_frame(frame.reset_index(drop=not any(frame.index.names)), str(path))


def _delimited(text: str, delimiter: str, path: Location) -> Table:
    """Every cell stays text, so that ids keep their leading zeros. Rows are line numbers."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, strict=True)
    try:
        lines = [(reader.line_num, cells) for cells in reader if any(map(str.strip, cells))]
    except csv.Error as error:
        raise InputError(f"{path}, row {reader.line_num}: {error}. Check the quotes.") from None
    if not lines:
        raise InputError(f"{path} is empty. It needs a header and rows of data.")
    header = [name.strip() for name in lines.pop(0)[1]]
    if len(header) == 1 and any(other in header[0] for other in ",;\t|"):
        raise InputError(
            f"{path}: the header reads as the one column {header[0]!r}. "
            f"Save the file with {delimiter!r} between columns."
        )
    for row, cells in lines:
        if len(cells) != len(header):
            raise InputError(
                f"{path}, row {row}: {len(cells)} cells, but the header has {len(header)}. "
                f"Put the header first, and quote any cell that holds {delimiter!r}."
            )
    frame = pd.DataFrame([cells for _, cells in lines], columns=header, dtype=object)
    return Table(str(path), frame, np.array([row for row, _ in lines]))
