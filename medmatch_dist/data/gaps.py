"""Dropping the rows that lack a value which the model reads, when the job asks for that."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing

Missing = Literal["error", "drop"]
Built = TypeVar("Built")
Removal = Callable[[dict[Any, Table], str, Flags, "Gaps"], None]
"""Takes flagged rows out of one of the tables, and keeps the others consistent with that."""


class Gaps:
    """One model's rule for missing values, and the account of what it dropped."""

    def __init__(self, rule: Missing, roles: Iterable[str], remove: Removal) -> None:
        if rule not in ("error", "drop"):
            raise InputError(f'missing is {rule!r}. Give "error" or "drop".')
        self.rule, self._roles, self._remove = rule, list(roles), remove
        self._account: list[dict[str, Any]] = []
        self._cause = ""

    def without(self, tables: Mapping[Any, Table], build: Callable[[Any], Built]) -> Built:
        """`build` of the tables, less the rows that it finds incomplete.

        Which columns count is known only by reading them, so each refusal leads to another try.
        """
        tables = dict(tables)
        readings = {role: tables[role].reading for role in self._roles if role in tables}
        try:
            while True:
                for reading in readings.values():
                    reading.gaps = {}
                try:
                    return build(dict(tables))
                except InputError:
                    if self.rule == "error" or not any(r.gaps for r in readings.values()):
                        raise
                for role, reading in readings.items():
                    for column, rows in sorted((reading.gaps or {}).items()):
                        self._cause = f"{column} is missing in {role}"
                        if (flags := np.isin(tables[role].rows, list(rows))).any():
                            self._remove(tables, role, flags, self)
        finally:
            for reading in readings.values():
                reading.gaps = None

    def drop(self, tables: dict[Any, Table], role: str, flags: Flags, capacity: float = 0) -> None:
        """For a `Removal` to call. `capacity` is what goes with these rows."""
        table = tables[role]
        if flags.all():
            raise InputError(
                f"{table.source} would lose its last rows, because {self._cause}. Fill it in, or "
                "leave that column out of the model."
            )
        if flags.any():
            tables[role] = table.take(~flags)
            self._account.append(
                {
                    "table": role,
                    "reason": self._cause,
                    "rows": int(flags.sum()),
                    "first_rows": listing(np.sort(table.rows[flags])),
                    "capacity_removed": float(capacity),
                }
            )

    @property
    def reports(self) -> dict[str, pd.DataFrame]:
        return {"dropped": pd.DataFrame(self._account)} if self._account else {}

    @property
    def warnings(self) -> list[str]:
        if not self._account:
            return []
        rows = pd.DataFrame(self._account)
        counts = listing(f"{n:,} of {role}" for role, n in rows.groupby("table").rows.sum().items())
        capacity = rows.capacity_removed.sum()
        effect = f" Capacity fell by {capacity:,.10g} with them." if capacity else ""
        return [
            f"Rows are dropped for missing values: {counts}.{effect} Estimates can be biased if "
            "those rows differ from the rest. See the table 'dropped'."
        ]
