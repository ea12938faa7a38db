"""The ``[[prepare]]`` steps, which build the tables from claims (section 4.2, appendices A, B)."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from medmatch_dist.access.records.census import AdjacentYears, Census
from medmatch_dist.access.records.charlson import Charlson
from medmatch_dist.access.records.expected import Expected
from medmatch_dist.access.records.matches import Capacity, Matches
from medmatch_dist.access.records.people import People
from medmatch_dist.access.records.physicians import MainOffice, PaymentModel
from medmatch_dist.access.records.regions import Regions
from medmatch_dist.access.records.revenue import Revenue
from medmatch_dist.access.records.step import TABLES, Records, RecordsStep
from medmatch_dist.access.records.travel import TravelTimes
from medmatch_dist.access.records.types import Bins, Types
from medmatch_dist.access.spec import Columns
from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.data.table import as_table
from medmatch_dist.errors import InputError, suggest
from medmatch_dist.settings import read_listed_section
from medmatch_dist.workflow.problem import listed_steps

STEPS: tuple[type[RecordsStep], ...] = (
    TravelTimes,
    PaymentModel,
    People,
    AdjacentYears,
    Bins,
    Census,
    Charlson,
    Matches,
    MainOffice,
    Revenue,
    Expected,
    Types,
    Capacity,
    Regions,
)


def tables_from_records(
    steps: Sequence[Mapping[str, Any]], *, columns: Columns | None = None, **tables: Any
) -> dict[str, pd.DataFrame]:
    """Every table after the steps, and their reports, by name.

    What a job would list among its warnings is issued as a `UserWarning`.

    Args:
        steps: Each has the keys of a ``[[prepare]]``.
        columns: The columns that hold ids, if not named after their roles.
        tables: Named as under ``[data]``, such as `people`, `visits` and `physicians`.
    """
    if unknown := tables.keys() - set(TABLES):
        name = min(unknown)
        raise InputError(f"There is no table {name!r}. {suggest(name, TABLES)}")
    with collected_warnings() as found:
        records = Records({k: as_table(v, k) for k, v in tables.items()}, columns or Columns())
        records.apply([read_listed_section(step, STEPS) for step in listed_steps(steps)])
    for text in [*found.texts, *records.warnings]:
        warnings.warn(text, stacklevel=2)
    frames = {name: table.frame.reset_index(drop=True) for name, table in records.tables.items()}
    return frames | records.reports
