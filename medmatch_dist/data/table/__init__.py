"""A user's table, with typed access to columns and errors that point into the file."""

from medmatch_dist.data.table.cells import MISSING, as_code, as_label, in_order
from medmatch_dist.data.table.frames import as_table
from medmatch_dist.data.table.reading import Reading
from medmatch_dist.data.table.table import Table
from medmatch_dist.data.table.unchecked import hint, is_frame

__all__ = [
    "MISSING",
    "Reading",
    "Table",
    "as_code",
    "as_label",
    "as_table",
    "hint",
    "in_order",
    "is_frame",
]
