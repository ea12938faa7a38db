"""The ``[[prepare]]`` steps, which build the tables from claims (section 4.2, appendices A, B)."""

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
from medmatch_dist.warning import issue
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
    """Build the access model's tables from claims, as the `[[prepare]]` steps of a job do.

    What a job would list among its warnings is issued as a `UserWarning`.

    Args:
        steps: The steps, in the order in which to run them. Each is a dictionary with the `kind`
            and the other keys of one `[[prepare]]`.
        columns: The names of your columns of ids, where they differ from the usual ones.
        **tables: DataFrames, named as under `[data]` in a job: `people`, `visits`, `physicians`,
            `offices`, `locations`, `distances`, `census`, `areas`, `area_times`, `patients` or
            `pairs`.

    Returns:
        Every table as the steps left it, and the steps' reports, by name. After a `types` step,
        `patients`, `physicians` and `pairs` are the tables that `Problem` takes. The report
        `preparation` counts what each step added, removed or settled.

    Raises:
        InputError: If a table or a key is unknown, or a step lacks a table or a column, or finds a
            value that it cannot use. An error in the data names the step.

    Examples:
        Of three people, two visit the only physician and one makes no claim.

        >>> import pandas as pd
        >>> import medmatch_dist as mm
        >>> where = {"market": "North", "year": 2014, "location": "Town"}
        >>> tables = mm.access.tables_from_records(
        ...     [{"kind": "matches"}, {"kind": "types", "by": ["female"]}, {"kind": "capacity"}],
        ...     people=pd.DataFrame({"person": ["a", "b", "c"], "female": [1, 1, 0], **where}),
        ...     physicians=pd.DataFrame({"physician": ["D1"], **where}),
        ...     visits=pd.DataFrame(
        ...         {"person": ["a", "a", "b"], "year": 2014, "physician": "D1", "fee": 35.0}
        ...     ),
        ... )
        >>> tables["patients"][["type", "female", "count"]]
              type female  count
        0  T000001      0    1.0
        1  T000002      1    2.0
        >>> tables["pairs"][["type", "physician", "matches"]]
              type physician  matches
        0  T000002        D1      2.0
    """
    if unknown := tables.keys() - set(TABLES):
        name = min(unknown)
        raise InputError(f"There is no table {name!r}. {suggest(name, TABLES)}")
    with collected_warnings() as found:
        records = Records({k: as_table(v, k) for k, v in tables.items()}, columns or Columns())
        records.apply([read_listed_section(step, STEPS) for step in listed_steps(steps)])
    for text in [*found.texts, *records.warnings]:
        issue(text, stacklevel=2)
    frames = {name: table.frame.reset_index(drop=True) for name, table in records.tables.items()}
    return frames | records.reports
