"""What each figure of a result is, in terms of base cells.

A set of cells is an array of flags. A cell has a count, and a sum of each variable. Empty cells are
kept, because a reader does not know that they are empty.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

MIN_CELL = 11


def is_small(count):
    return 0 < count < MIN_CELL


@dataclass(frozen=True)
class Place:
    """Where a figure stands. A reader has it if all its columns are shown in that row."""

    table: str
    row: int
    columns: tuple[str, ...]
    label: str

    def __str__(self):
        row = f" row {self.row + 1} ({self.label})" if self.row >= 0 else ""
        return f"{self.table}{row}: {' and '.join(self.columns)}"


@dataclass(eq=False)
class Figure:
    """The sum of `variable` over `top`, divided by the count of `bottom` if there is one.

    Attributes:
        variable: None for a count.
        counted: The sets of people whose number the figure tells, such as a share's two sides.
        group: The people whom it describes, if any.
        pattern: For a figure in a sentence, an expression whose one group is the number.
    """

    place: Place
    value: float
    top: np.ndarray
    variable: str | None = None
    bottom: np.ndarray | None = None
    counted: list = field(default_factory=list)
    group: np.ndarray | None = None
    pattern: str | None = None
    is_public: bool = False


@dataclass(eq=False)
class Spread:
    """A figure that is not linear in its `parts`, which are (variable, cells, group).

    A standard deviation is `strict`: it must be hidden whenever its parts are the rows of tables
    and a small one is hidden. Any other must be hidden only if it settles the last unknown.
    """

    place: Place
    parts: list
    strict: bool


class Row:
    """One row of an unsuppressed table, whose methods say what its columns are.

    A column of numbers that no method names is taken to describe the row's people.
    """

    def __init__(self, ledger, table, number, values, label):
        self.ledger, self.table, self.number = ledger, table, number
        self.values, self.label = values, label
        self.group, self.named, self.is_thin = None, set(), False

    def __getitem__(self, column):
        return self.values[column]

    def place(self, *columns):
        return Place(self.table, self.number, columns, self.label)

    def _add(self, columns, to, top, **more):
        """`to` turns the columns' values into the figure. Absent or blank columns add nothing."""
        columns = (columns,) if isinstance(columns, str) else columns
        values = [self.values.get(column, np.nan) for column in columns]
        self.named.update(columns)
        if np.isfinite(values).all():
            value = float(to(*values) if to else values[0])
            self.ledger.figures.append(Figure(self.place(*columns), value, top, **more))

    def about(self, people, column=None):
        """The row describes these people, whom `column` counts."""
        self.group = people
        if column:
            self.count(column, people)
        return self

    def count(self, column, people, of=None, to=None):
        """A count of people. If they are some `of` a larger set, the rest are counted too."""
        counted = [people] if of is None else [people, of & ~people]
        self._add(column, to, people, counted=counted, group=self.group)

    def tally(self, column, cells, per=None, to=None):
        """A count that may be small, such as of seats, but that can give others away."""
        self._add(column, to, cells, bottom=per)

    def share(self, column, people, of, to=None):
        self._add(column, to, people, bottom=of, counted=[people, of & ~people, of], group=of)

    def share_sd(self, column, people, of):
        """The standard deviation of a trait that is 0 or 1, which tells its share."""
        size, some = self.ledger.size(of), self.ledger.size(people)

        def share(sd):
            root = np.sqrt(max(0.25 - sd**2 * (size - 1) / size, 0))
            return 0.5 + root * np.sign(2 * some - size)

        self.share(column, people, of, share)

    def total(self, column, variable, cells, to=None):
        self._add(column, to, cells, variable=variable, group=cells)

    def mean(self, column, variable, people, to=None):
        self._add(column, to, people, variable=variable, bottom=people, group=people)

    def spread(self, column, parts, strict=True):
        if np.isfinite(self.values.get(column, np.nan)):
            self.ledger.spreads.append(Spread(self.place(column), parts, strict))

    def extreme(self, *columns):
        """Columns that hold one person's value."""
        self.ledger.extremes += [self.place(column) for column in columns if column in self.values]

    def window(self, column, *others):
        """A point of a density. `column` counts the people near it."""
        self.is_thin = self[column] < MIN_CELL
        if is_small(self[column]):
            self.ledger.thin += [self.place(each) for each in (column, *others)]

    def neutral(self, *columns):
        """Columns that say nothing of the row's people."""
        self.named.update(columns)


class Ledger:
    """The figures of one result.

    Args:
        cells: A row for each base cell, with its count in ``n``. ``is_people`` marks the cells of
            patients, residents or respondents.
        tables: The unsuppressed tables.
        sums: Each cell's sum of the variables that the input tables hold.
    """

    def __init__(self, cells, tables, sums=None):
        self.cells, self.tables, self.sums = cells, tables, dict(sums or {})
        self.n = cells["n"].to_numpy(float)
        self.figures, self.spreads, self.extremes, self.thin = [], [], [], []
        self.read, self.impersonal, self._flags = {}, set(), {}

    def size(self, cells):
        return self.n @ cells

    def where(self, **values):
        """The cells that have these values, compared as text."""
        flags = np.ones(len(self.n), dtype=bool)
        for key in values.items():
            if key not in self._flags:
                self._flags[key] = (self.cells[key[0]].astype(str) == str(key[1])).to_numpy()
            flags = flags & self._flags[key]
        return flags

    def among(self, column, values):
        """The cells with any of these values, or all of them if there are none."""
        every = [self.where(**{column: value}) for value in values or ()]
        return np.any(every, axis=0) if every else self.where()

    def named(self, group, prefix=""):
        """The cells of a group with a name such as "all" or "year 2014, female 1"."""
        pairs = [] if group == "all" else [part.split(" ", 1) for part in group.split(", ")]
        return self.where(**{prefix + column: value for column, value in pairs})

    def rows(self, name):
        """The rows of a table, which then counts as read. There are none if it is absent."""
        if name not in self.read and name in self.tables:
            table = self.tables[name]
            labels = [c for c in table if not pd.api.types.is_numeric_dtype(table[c]) or c == "bin"]
            self.read[name] = [
                Row(self, name, k, row, ", ".join(str(row[c]) for c in labels if row[c] != ""))
                for k, row in enumerate(table.to_dict("records"))
            ]
        return self.read.get(name, [])

    def no_people(self, *names):
        """Tables that hold no count, sum or mean of people."""
        self.impersonal.update(names)

    def sentence(self, pattern, cells, are_people=True):
        """A count in the text, where ``#`` stands in `pattern`."""
        if value := self.size(cells):
            place = Place("the text", -1, (pattern,), "")
            counted = [cells] * are_people
            self.figures.append(Figure(place, value, cells, counted=counted, pattern=pattern))

    def fact(self, words, variable, cells, value):
        """A sum that every reader knows, such as that of a regression's residuals."""
        place = Place("common knowledge", -1, (words,), "")
        self.figures.append(Figure(place, value, cells, variable, is_public=True))

    @property
    def unread(self):
        return sorted(set(self.tables) - set(self.read) - self.impersonal)

    def check(self):
        """Assert that the cells reproduce every figure.

        A variable that comes from the model has no sums in the input. They are fitted to all of
        its figures, which must then agree with each other.
        """
        by_variable = defaultdict(list)
        for figure in self.figures:
            by_variable[figure.variable].append(figure)
        for variable, figures in by_variable.items():
            tops = np.array([f.top for f in figures], dtype=float)
            sizes = np.array([1.0 if f.bottom is None else self.size(f.bottom) for f in figures])
            values = np.array([f.value for f in figures])
            if variable is not None and variable not in self.sums:
                weights = tops * self.n
                fitted = np.linalg.lstsq(weights @ tops.T, values * sizes, rcond=1e-12)[0]
                self.sums[variable] = fitted @ weights
            found = tops @ (self.n if variable is None else self.sums[variable]) / sizes
            slack = 1e-6 if variable is None else 1e-4 * np.abs(values).max() + 1e-9
            for k in np.flatnonzero(~(np.abs(found - values) <= slack)):
                raise AssertionError(
                    f"The audit misreads {figures[k].place}. The table gives {values[k]}, and the "
                    f"base cells give {found[k]}."
                )
