"""Reading a table from a file, in the format that its suffix names."""

import hashlib
from collections.abc import Callable
from typing import NamedTuple

from medmatch_dist import limits
from medmatch_dist.data.files import TableFile
from medmatch_dist.data.readers import columnar, statistical
from medmatch_dist.data.readers.decoding import decode, unpack
from medmatch_dist.data.readers.delimited import read_delimited
from medmatch_dist.data.readers.rds import read_rds
from medmatch_dist.data.readers.workbook import read_workbook
from medmatch_dist.data.table import Table, sizes
from medmatch_dist.errors import InputError
from medmatch_dist.storage import Location


class _Format(NamedTuple):
    name: str
    suffixes: str
    read: Callable[[bytes, TableFile, str], Table]
    keys: str = ""  # the keys of `TableFile` that it takes and some other format does not


_FORMATS = [
    _Format("text", ".csv .tsv .tab .txt .psv .dat", read_delimited, "header encoding delimiter"),
    _Format("Parquet", ".parquet .pq", columnar.read_parquet),
    _Format("Feather", ".feather .arrow .ipc", columnar.read_feather),
    _Format("Stata", ".dta", statistical.read_stata, "codes encoding"),
    _Format("SPSS", ".sav .zsav", statistical.read_spss, "codes encoding"),
    _Format("R", ".rds", read_rds, "codes encoding"),
    _Format("SAS", ".sas7bdat .xpt", statistical.read_sas, "encoding"),
    _Format("Excel", ".xlsx .xlsm .xlsb .xls .ods", read_workbook, "sheet header"),
]
_PARTICULAR_KEYS = {key for form in _FORMATS for key in form.keys.split()}


def read_table(folder: Location, file: str | TableFile) -> tuple[Table, str]:
    """Return the table, and the SHA-256 of the file's bytes."""
    file = TableFile(path=file) if isinstance(file, str) else file
    path = beside(folder, file.path)
    try:
        return _read_file(path, file)
    except MemoryError:
        pass  # leaving this block frees what had been read, which the error would keep alive
    raise sizes.too_large(str(path))


def _read_file(path: Location, file: TableFile) -> tuple[Table, str]:
    source = str(path)
    sizes.check_bytes(path.size(), source)
    packed = path.read()
    content, suffix = unpack(packed, source, source)
    form = next((form for form in _FORMATS if suffix in form.suffixes.split()), None)
    if form is None:
        known = ", ".join(form.suffixes.split()[0] for form in _FORMATS)
        raise InputError(f"{source}: unknown format. Save the table as one of {known}.")
    for key in file.model_dump(exclude_defaults=True, include=_PARTICULAR_KEYS):
        if key not in form.keys.split():
            raise InputError(f"{source}: the key {key!r} is not for {form.name} files. Remove it.")
    try:
        table = form.read(content, file, source)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to say that bytes are wrong
        reason = str(error).split("\n")[0][:200] or type(error).__name__
        raise InputError(
            f"{source} is not readable {form.name} ({reason}). Check its suffix, or save it again."
        ) from None
    return table, hashlib.sha256(packed).hexdigest()


def beside(folder: Location, name: str) -> Location:
    """Resolve a path from a job file against `folder`. Windows backslashes are accepted."""
    if not name.isprintable():
        shown = "" if "://" in name else f" {name!r}"  # an address might hold a password
        raise InputError(f"The path{shown} holds a control character. Write / for each \\.")
    return folder / name.strip().replace("\\", "/")


def read_text(path: Location) -> str:
    """Read a job file, or another small file of settings, in any of the supported encodings."""
    if path.size() > limits.JOB_BYTES:
        raise InputError(f"{path} is too large to hold settings. Check the path.")
    return decode(path.read(), str(path))[0].replace("\r\n", "\n").replace("\r", "\n")
