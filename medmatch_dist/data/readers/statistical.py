"""Reading the files of Stata, SPSS and SAS, with their value labels and codes for missing."""

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers import dates
from medmatch_dist.data.readers.labels import labelled_table
from medmatch_dist.data.readers.readstat import read_cells
from medmatch_dist.data.table import Table


def read_stata(content: bytes, file: TableFile, source: str) -> Table:
    is_unicode = content.startswith(b"<stata_dta>") and b"<release>117" not in content[:40]
    usual = "utf-8" if is_unicode else "cp1252"
    cells = read_cells("read_dta", content, file, source, usual, disable_datetime_conversion=True)
    frame = cells.frame.astype(dict.fromkeys(cells.float32_columns, "float32"))
    table = labelled_table(frame, file, source, cells.labels, {})
    table.reading.date_units = dates.units(cells.formats)
    return cells.with_flaws(table)


def read_spss(content: bytes, file: TableFile, source: str) -> Table:
    cells = read_cells("read_sav", content, file, source, "utf-8", user_missing=True)
    return cells.with_flaws(labelled_table(cells.frame, file, source, cells.labels, cells.missing))


def read_sas(content: bytes, file: TableFile, source: str) -> Table:
    reader = "read_xport" if content.startswith(b"HEADER RECORD") else "read_sas7bdat"
    cells = read_cells(reader, content, file, source, "utf-8", disable_datetime_conversion=True)
    table = Table.from_frame(cells.frame, source, file.decimal)
    table.reading.date_units = dates.units(cells.formats)
    return cells.with_flaws(table)
