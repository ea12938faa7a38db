"""What all steps of preparation share."""

from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

from medmatch_dist.arrays import Labels
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.sample import market_column, market_labels
from medmatch_dist.match.spec import Columns
from medmatch_dist.settings import ListedSection

TableName = Literal["residents", "programs"]


@dataclass(eq=False)
class Preparation:
    """The state that the ``[[prepare]]`` steps work on, one after another.

    Attributes:
        tables: The two tables, as the steps so far have left them.
        columns: The user's name for the column of each role.
        sources: Reads any other file that a step names.
        notes: A sentence from each step on what it did.
        reports: The tables in which the steps give the details, by name.
    """

    tables: dict[TableName, Table]
    columns: Columns
    sources: Sources
    notes: list[str] = field(default_factory=list)
    reports: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def market_column(self) -> str | None:
        return market_column(self.tables["residents"], self.tables["programs"], self.columns)

    def markets(self, table: TableName) -> Labels:
        """Return the name of each row's market."""
        return market_labels(self.tables[table], self.market_column)

    def programs_without(self, column: str) -> Table:
        """Return the programs, for a step that adds this column. They must not have it already."""
        programs = self.tables["programs"]
        if column in programs:
            raise InputError(
                f"{programs.source} has a column {column!r} already. Give prepare.column another "
                "name, or remove the step."
            )
        return programs

    def report(self, name: str, rows: pd.DataFrame, note: str) -> None:
        """Record what a step did. Its `rows` are added to any earlier table of that `name`."""
        earlier = [self.reports[name]] if name in self.reports else []
        self.reports[name] = pd.concat([*earlier, rows], ignore_index=True)
        self.notes.append(note)


class Step(ListedSection):
    """One ``[[prepare]]`` of a job. A subclass's fields are its keys."""

    section = "prepare"

    @abstractmethod
    def apply(self, data: Preparation) -> None:
        """Replace a table in `data.tables`, and say what changed with `data.report`."""
