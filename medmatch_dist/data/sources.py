"""The tables that a job names, or that are given from Python."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.readers.read import read_table
from medmatch_dist.data.table import Table, is_frame
from medmatch_dist.data.table.declared import with_declared_values
from medmatch_dist.data.table.frames import has_keys, python_table
from medmatch_dist.storage import Location, locate


@dataclass(eq=False)
class Sources:
    """Reads a job's tables, from files under `folder` or from frames given in place of paths.

    Attributes:
        missing: Whether a missing value in the model's tables is an error, or its row is dropped.
        hashes: The SHA-256 of each table that was read with `table`, by name. These are the tables
            that are named outside ``[data]``.
        tables: Every table that has been read from a file.
    """

    folder: Location = field(default_factory=lambda: locate("."))
    missing: Missing = "error"
    hashes: dict[str, str] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    _frames: dict[str, Any] = field(default_factory=dict)

    def as_job_keys(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Convert a section's keys from Python to the form that they have in a job file.

        A `Path` becomes text. A frame, with any keys, is stored, and replaced by a name under
        which `read` finds it.
        """
        admitted = dict(options)
        for key, value in options.items():
            if is_frame(value) or (has_keys(value) and is_frame(value["table"])):
                admitted[key] = f"The {key} table ({len(self._frames) + 1})"
                self._frames[admitted[key]] = value
            elif isinstance(value, Path):
                admitted[key] = str(value)
        return admitted

    def read(self, file: str | TableFile) -> tuple[Table, str]:
        """Return the table and its SHA-256."""
        if isinstance(file, str) and file in self._frames:
            table = python_table(self._frames[file], file)
            return table, hashlib.sha256(
                table.frame.to_csv(lineterminator="\n").encode()
            ).hexdigest()
        table, digest = read_table(self.folder, file)
        if isinstance(file, TableFile):
            table = with_declared_values(table, file)
        self.tables.append(table)
        return table, digest

    def table(self, file: str | TableFile) -> Table:
        """Read a table that is named outside ``[data]``, and record its hash in `hashes`."""
        name = file if isinstance(file, str) else file.path
        table, self.hashes[name] = self.read(file)
        return table

    def remarks(self, since: int = 0) -> list[str]:
        """Return the notes on how the files were read, skipping the first `since` files."""
        return list(dict.fromkeys(r for t in self.tables[since:] for r in t.reading.remarks))
