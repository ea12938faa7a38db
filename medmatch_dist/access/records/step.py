"""The base class of the preparation steps, and the tables that they work on."""

import re
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from medmatch_dist.access.spec import Columns
from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.readers.flaws import with_lost_column
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import ListedSection
from medmatch_dist.warning import CodedWarning

_MODEL_TABLES = "patients", "physicians", "pairs", "distances", "offices"
TABLES = *_MODEL_TABLES, "people", "visits", "census", "areas", "area_times", "locations"
WEIGHT = "weight"


class RecordsStep(ListedSection):
    """One ``[[prepare]]`` of an access job. Its fields are its keys."""

    section = "prepare"

    @abstractmethod
    def apply(self, records: "Records") -> None: ...


class Records:
    """The tables that the steps read and change, with their reports and warnings.

    ``people`` has a row for each person and year, and ``visits`` has one for each claim.

    Attributes:
        all_routes: The distances table as it was before a step cut it to a limit, if one has.
        people_by_term: How many rows of people determine each term of the steps' regressions.
            Weights do not count here, since they hide nobody.
        advice_on_blanks: For each column that a step has left blank in the rows that it added,
            what to tell the user if a later step needs it.
        kinds: The kinds of the steps so far, with the one that is running last.
    """

    def __init__(self, tables: dict[str, Table], columns: Columns) -> None:
        self.tables, self.columns = tables, columns
        self.year, self.location = columns.year or "year", columns.location or "location"
        self.reports: dict[str, pd.DataFrame] = {}
        self.warnings: list[CodedWarning] = []
        self.people_by_term: dict[str, float] = {}
        self.all_routes: Table | None = None
        self.advice_on_blanks: dict[str, str] = {}
        self.kinds: list[str] = []
        self._counts: list[tuple[str, str, float]] = []

    def __getitem__(self, name: str) -> Table:
        if name not in self.tables:
            raise InputError(f"There is no {name} table: add data.{name}, or a step that makes it.")
        return self.tables[name]

    def apply(self, steps: Sequence[RecordsStep]) -> None:
        for number, step in enumerate(steps, 1):
            self.kinds.append(step.kind)
            try:
                step.apply(self)
            except InputError as error:
                advice = [
                    text
                    for column, text in self.advice_on_blanks.items()
                    if re.search(rf"column {re.escape(repr(column))}.*missing", str(error), re.I)
                ]
                message = " ".join([f"In prepare {number} ({step.kind}): {error}", *advice])
                raise InputError(message) from None
        if "patients" in self.tables:
            self.add_location_columns("patients")
        if steps:
            self.reports["preparation"] = pd.DataFrame(
                self._counts, columns=["step", "what", "count"]
            )

    def count(self, what: str, number: float) -> None:
        """Report a number in the table ``preparation``, under the step that is running."""
        self._counts.append((self.kinds[-1], what, float(number)))

    def count_people(self, what: str, rows: Ints | Flags) -> None:
        """Report how many people these rows of ``people`` stand for. A row may be repeated."""
        self.count(what, self.weights[rows].sum())

    def add(self, name: str, column: str, values: object) -> None:
        """Add a column to the table `name`. A column of the user's is never replaced."""
        table = self[name]
        if column in table:
            raise InputError(f"{table.source} already has a column {column!r}. Rename it.")
        self.tables[name] = table.assign(column, values)

    def add_location_columns(self, name: str, only: Sequence[str] | None = None) -> None:
        """Give each row of table `name` the columns of its location, if there are ``locations``.

        These are all the columns that it lacks, or `only` some of them.
        """
        if "locations" not in self.tables:
            return
        table, locations = self[name], self["locations"].fresh()
        keys = [self.location, self.year] if self.year in locations else [self.location]
        index, wanted = (
            pd.MultiIndex.from_arrays([each.ids(key) for key in keys])
            for each in (locations, table)
        )
        if index.has_duplicates:
            problem = "listed twice. Keep one row."
            raise locations.error(self.location, index.duplicated(keep=False), problem)
        if ((rows := index.get_indexer(wanted)) < 0).any():
            lacking = " in ".join(map(repr, wanted[rows < 0][0]))
            raise InputError(f"{locations.source} lacks {lacking}, where some {name} are. Add it.")
        for column in locations.frame.columns.unique() if only is None else only:
            if column in locations and column not in table:
                try:
                    values = text_or_fractions(locations, column)
                except InputError as error:  # which matters only if the job reads the column
                    self.tables[name] = with_lost_column(self[name], column, error)
                else:
                    self.add(name, column, values[rows])

    def append_people(self, rows: pd.DataFrame, numbers: Ints) -> None:
        """Add rows to ``people``. `numbers` are the user's rows that messages should point to."""
        self.tables["people"] = self["people"].stacked(rows, numbers)

    def years(self, table: Table) -> Ints:
        years = table.numbers(self.year)
        if (broken := years != np.floor(years)).any():
            raise table.error(self.year, broken, "not a whole year. Give one such as 2014.")
        return years.astype(np.int64)

    def index(self, name: str, column: str) -> pd.MultiIndex:
        """Each row's id and year, which no other row may share."""
        table = self[name]
        index = pd.MultiIndex.from_arrays([table.ids(column), self.years(table)])
        if (twice := index.duplicated(keep=False)).any():
            raise table.error(column, twice, "listed twice in one year. Keep one row.")
        return index

    def rows_of(self, name: str, column: str, other: Table, lag: int = 0) -> Ints:
        """For each row of `other`, the row of table `name` with its id `lag` years later, or -1."""
        wanted = pd.MultiIndex.from_arrays([other.text(column), self.years(other) + lag])
        return self.index(name, column).get_indexer(wanted)

    def claimants(self, visits: Table) -> Ints:
        """Each claim's row in ``people``."""
        person = self.columns.person
        rows = self.rows_of("people", person, visits)
        if (rows < 0).any():
            problem = f"{self['people'].source} lacks this person in that year. Add the row."
            raise visits.error(person, rows < 0, problem)
        return rows

    @property
    def weights(self) -> Floats:
        """How many people each row of ``people`` stands for."""
        people = self["people"]
        if WEIGHT not in people:
            return np.ones(len(people))
        weights = people.numbers(WEIGHT)
        if (weights <= 0).any():
            raise people.error(WEIGHT, weights <= 0, "not above zero. Correct it.")
        return weights

    def physicians_of_people(self, people: Table | None = None) -> Ints:
        """The row in ``physicians``, or -1, of each of these `people`, who by default are all."""
        people, column = people or self["people"], self.columns.physician
        if column not in people:
            raise InputError('It needs each person\'s physician. Put a "matches" step before it.')
        rows = self.rows_of("physicians", column, people)
        if (unknown := (rows < 0) & ~people.missing(column)).any():
            problem = f"{self['physicians'].source} lacks this physician in that year. Add the row."
            raise people.error(column, unknown, problem)
        return rows


def text_or_fractions(table: Table, column: str) -> Labels | Floats:
    """A column to copy to another table, which may write its decimals in another way."""
    text, is_missing = table.text(column), table.missing(column)
    numbers = pd.to_numeric(text, errors="coerce")
    if np.isnan(numbers[~is_missing]).any() or not (numbers[~is_missing] % 1).any():
        return text
    return np.where(is_missing, np.nan, numbers)


def prepared_table(frame: pd.DataFrame, name: str, origin: Table) -> Table:
    """A table that a step has made from `origin`, named so that messages say it is not the user's.

    What the user has declared to be real in `origin`, such as a region called NA, stays so.
    """
    table = Table.from_frame(frame.reset_index(drop=True), f"The prepared {name} table")
    real = frozenset[str]().union(*origin.reading.not_missing.values())
    table.reading.not_missing = {"": real}  # a step can give a column another name
    return table
