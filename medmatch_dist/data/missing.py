"""Dropping the rows that lack a value which the model reads, when the job asks for that."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags
from medmatch_dist.data.checks.collector import collected_warnings, warn_again
from medmatch_dist.data.table import Table
from medmatch_dist.data.warning_kinds.missing import ROWS_DROPPED
from medmatch_dist.errors import InputError, listing
from medmatch_dist.warning import CodedWarning

Missing = Literal["error", "drop"]
Built = TypeVar("Built")
Removal = Callable[[dict[Any, Table], str, Flags, "MissingValues"], None]
"""A model's function that removes flagged rows from one table, and related rows from the others."""


class MissingValues:
    """A model's handling of missing values, with a record of the rows that were dropped.

    Args:
        rule: Whether a missing value is an error, or its row is dropped.
        roles: The tables that may lose rows, such as ``residents``.
        remove: The model's function for removing rows.
    """

    def __init__(self, rule: Missing, roles: Iterable[str], remove: Removal) -> None:
        if rule not in ("error", "drop"):
            raise InputError(f'missing is {rule!r}. Give "error" or "drop".')
        self.rule, self._roles, self._remove = rule, list(roles), remove
        self._dropped: list[dict[str, Any]] = []
        self._reason = ""

    def without(self, tables: Mapping[Any, Table], build: Callable[[Any], Built]) -> Built:
        """Return ``build(tables)``, after dropping the rows in which it finds missing values.

        Which columns the model reads is known only by building it. So each time that `build` fails
        on missing values, those rows are dropped and it is called again. Only the warnings of its
        last call count, since the others may be about rows that are gone.
        """
        tables = dict(tables)
        readings = {role: tables[role].reading for role in self._roles if role in tables}
        try:
            while True:
                for reading in readings.values():
                    reading.missing_rows = {}
                with collected_warnings() as found:
                    try:
                        built = build(dict(tables))
                        break
                    except InputError:
                        has_gaps = any(reading.missing_rows for reading in readings.values())
                        if self.rule == "error" or not has_gaps:
                            raise
                for role, reading in readings.items():
                    for column, rows in sorted((reading.missing_rows or {}).items()):
                        self._reason = f"{column} is missing in {role}"
                        if (flags := np.isin(tables[role].rows, list(rows))).any():
                            self._remove(tables, role, flags, self)
        finally:
            for reading in readings.values():
                reading.missing_rows = None
        warn_again(found)
        return built

    def drop(self, tables: dict[Any, Table], role: str, flags: Flags, capacity: float = 0) -> None:
        """Drop the flagged rows of one table, and record that. A `Removal` calls this.

        `capacity` is the capacity that is lost with these rows.
        """
        table = tables[role]
        if flags.all():
            raise InputError(
                f"{table.source} would lose its last rows, because {self._reason}. Fill it in, or "
                "leave that column out of the model."
            )
        if flags.any():
            tables[role] = table.take(~flags)
            self._dropped.append(
                {
                    "table": role,
                    "reason": self._reason,
                    "rows": int(flags.sum()),
                    "first_rows": listing(np.sort(table.rows[flags])),
                    "capacity_removed": float(capacity),
                }
            )

    @property
    def reports(self) -> dict[str, pd.DataFrame]:
        """The table ``dropped``, if any row was dropped."""
        return {"dropped": pd.DataFrame(self._dropped)} if self._dropped else {}

    @property
    def warnings(self) -> list[CodedWarning]:
        if not self._dropped:
            return []
        rows = pd.DataFrame(self._dropped)
        counts = listing(f"{n:,} of {role}" for role, n in rows.groupby("table").rows.sum().items())
        capacity = rows.capacity_removed.sum()
        return [ROWS_DROPPED(counts=counts, lost_capacity=bool(capacity), seats=capacity)]
