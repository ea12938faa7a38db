"""Tables that are passed from Python, alone or with the keys that say how to read them."""

from collections.abc import Mapping
from typing import Any

from medmatch_dist.data.files import TableKeys
from medmatch_dist.data.table.declared import with_declared_values
from medmatch_dist.data.table.table import Table


def as_table(table: Any, role: str) -> Table:
    """Convert what a user passed from Python to a `Table`, which messages call by its `role`."""
    return table if isinstance(table, Table) else python_table(table, f"The {role} table")


def has_keys(value: Any) -> bool:
    """Whether the value is written as ``{"table": frame, "missing_codes": ...}``."""
    return isinstance(value, Mapping) and "table" in value


def python_table(value: Any, source: str) -> Table:
    """Convert a frame, or a frame with keys, to a `Table` that messages call `source`."""
    given = dict(value) if has_keys(value) else {"table": value}
    frame = given.pop("table")
    keys = TableKeys(**given)
    table = Table.from_frame(frame, source, keys.decimal)
    table.reading.is_from_python = True
    return with_declared_values(table, keys)
