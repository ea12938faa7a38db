"""The further tables that a job's entries name, beyond those under ``[data]``."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from medmatch_dist.data.read import read_table
from medmatch_dist.data.table import Table
from medmatch_dist.storage import Location, locate


@dataclass(eq=False)
class Sources:
    """Files under `folder`, or frames that were given in place of a path.

    Attributes:
        hashes: SHA-256 of each table that has been asked for.
    """

    folder: Location = field(default_factory=lambda: locate("."))
    hashes: dict[str, str] = field(default_factory=dict)
    _frames: dict[str, pd.DataFrame] = field(default_factory=dict)

    def admit(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """An entry's keys as a job file would have them: with a name in place of each frame."""
        admitted = dict(options)
        for key, value in options.items():
            if isinstance(value, pd.DataFrame):
                admitted[key] = f"The {key} table ({len(self._frames) + 1})"
                self._frames[admitted[key]] = value
            elif isinstance(value, Path):
                admitted[key] = str(value)
        return admitted

    def table(self, name: str) -> Table:
        if name in self._frames:
            self.hashes[name] = hashlib.sha256(self._frames[name].to_csv().encode()).hexdigest()
            return Table.from_frame(self._frames[name], name)
        table, self.hashes[name] = read_table(self.folder / name)
        return table
