"""The tables that a job names, or that are given from Python."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from medmatch_dist.data.files import TableFile
from medmatch_dist.data.gaps import Missing
from medmatch_dist.data.read import read_table
from medmatch_dist.data.table import Table, is_frame
from medmatch_dist.storage import Location, locate


@dataclass(eq=False)
class Sources:
    """Files under `folder`, or frames that were given in place of a path.

    Attributes:
        missing: What to do about the model's rows that lack a value.
        hashes: SHA-256 of each further table that has been asked for, beyond ``[data]``.
        tables: Every table that has been read.
    """

    folder: Location = field(default_factory=lambda: locate("."))
    missing: Missing = "error"
    hashes: dict[str, str] = field(default_factory=dict)
    tables: list[Table] = field(default_factory=list)
    _frames: dict[str, Any] = field(default_factory=dict)

    def admit(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """An entry's keys as a job file would have them: with a name in place of each frame."""
        admitted = dict(options)
        for key, value in options.items():
            if is_frame(value):
                admitted[key] = f"The {key} table ({len(self._frames) + 1})"
                self._frames[admitted[key]] = value
            elif isinstance(value, Path):
                admitted[key] = str(value)
        return admitted

    def read(self, file: str | TableFile) -> tuple[Table, str]:
        """The table, and its SHA-256."""
        if isinstance(file, str) and file in self._frames:
            table = Table.from_frame(self._frames[file], file)
            return table, hashlib.sha256(table.frame.to_csv().encode()).hexdigest()
        table, digest = read_table(self.folder, file)
        self.tables.append(table)
        return table, digest

    def table(self, file: str | TableFile) -> Table:
        name = file if isinstance(file, str) else file.path
        table, self.hashes[name] = self.read(file)
        return table

    def remarks(self, since: int = 0) -> list[str]:
        """On how the files were read, from that many on."""
        return list(dict.fromkeys(r for t in self.tables[since:] for r in t.reading.remarks))
