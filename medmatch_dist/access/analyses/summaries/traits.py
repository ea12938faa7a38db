"""The variables of a descriptive table, and the table itself."""

import ast
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist import limits
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import TRAITS, physicians
from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, parse
from medmatch_dist.data.table import Table, in_order
from medmatch_dist.errors import InputError
from medmatch_dist.workflow.people import People, RowGroups

UNKNOWN = "(missing)"


class Trait(NamedTuple):
    """A variable's value in each row: numbers, with NaN if missing, or a category's levels."""

    name: str
    values: Floats | Labels

    @classmethod
    def of_numbers(cls, name: str, values: Floats) -> "Trait":
        """Zeros and ones become "no" and "yes", so that the table counts both sides."""
        is_known = ~np.isnan(values)
        if not np.isin(values[is_known], (0, 1)).all():
            return cls(name, values)
        levels = np.where(is_known, np.where(values == 1, "yes", "no"), UNKNOWN)
        return cls(name, levels.astype(object))

    @property
    def levels(self) -> list[str]:
        """The levels in order. There are none if the trait is a number."""
        if self.values.dtype != object:
            return []
        return [level for (level,) in in_order((level,) for level in set(self.values))]


def listed_factors(formula: str | None, key: str) -> list[Factor]:
    """The terms of a formula that only lists variables."""
    terms = [] if formula is None else [term for term in parse(formula, key) if term]
    if products := [term for term in terms if len(term) > 1]:
        written = ":".join(factor.text for factor in products[0])
        raise InputError(
            f"{key}: {written} is an interaction. Write a product as I(a * b), and cross "
            "categories with analysis.by."
        )
    return [term[0] for term in terms]


def read_trait(table: Table, factor: Factor, notes: list[str]) -> Trait:
    """Evaluate one term on a table. Rows that lack a value are counted apart, and noted."""
    if factor.kind == "same":
        raise InputError(f"{factor.text} compares two tables. Put it in analysis.matched.")
    is_known = np.ones(len(table), dtype=bool)
    for column in factor.columns:
        is_known &= ~table.missing(column)
    if not is_known.any():
        raise table.error(factor.columns[0], ~is_known, "no row has a value. Leave it out.")
    if not is_known.all():
        notes.append(f"{factor.text} is missing in {(~is_known).sum():,} rows.")
    bound = BoundFactor(factor, table.take(is_known), {name: name for name in factor.columns})
    is_column = bound.is_category or isinstance(factor.node, ast.Name)
    name = factor.columns[0] if is_column else factor.text
    if not bound.is_category:
        numbers = np.full(len(table), np.nan)
        numbers[is_known] = bound.evaluate(factor.node)
        return Trait.of_numbers(name, numbers)
    if (count := len(set(bound.labels))) > limits.LEVELS:
        raise InputError(f"{factor.text} has {count:,} levels, too many for a table. Merge some.")
    labels = np.full(len(table), UNKNOWN, dtype=object)
    labels[is_known] = bound.labels
    return Trait(name, labels)


def summary_table(
    traits: list[Trait], weights: Floats, groups: Mapping[str, Flags], ids: Labels | None = None
) -> pd.DataFrame:
    """A row for each group and number, and for each group and level of a category.

    A number has the ``count`` of those whose value is known, with its ``mean`` and ``sd``. A level
    has the ``count`` of those in it, and their share of the group as its ``mean``. With `ids`, the
    column ``physicians`` counts the distinct ones behind each row.
    """
    rows = []
    for trait, level, group, members, counted in _rows(traits, groups):
        row = {"group": group, "variable": trait.name, "level": level or ""}
        row_count = {"count": weights[counted].sum()}
        if ids is not None:
            row_count["physicians"] = len(set(ids[counted]))
        mean, sd = row_count["count"] / (weights[members].sum() or np.nan), np.nan
        if level is None:
            mean, sd = mean_and_sd(trait.values[counted].astype(float), weights[counted])
        rows.append({**row, **row_count, "mean": mean, "sd": sd})
    return pd.DataFrame(rows)


class SummaryGroups(NamedTuple):
    """Who is behind some rows of a `summary_table`.

    Attributes:
        rows: The rows' positions in the table.
        groups: For a number, those of the group who have a value. For a level, the whole group.
        parts: For a level, those of the group who are in it.
    """

    rows: list[int]
    groups: list[Flags]
    parts: list[Flags | None]


def summary_groups(
    traits: list[Trait], groups: Mapping[str, Flags], first_row: int = 0
) -> tuple[SummaryGroups, SummaryGroups]:
    """Who is behind the rows of numbers, and who is behind the rows of levels."""
    numbers, levels = SummaryGroups([], [], []), SummaryGroups([], [], [])
    for row, (_, level, _, members, counted) in enumerate(_rows(traits, groups), first_row):
        own = numbers if level is None else levels
        own.rows.append(row)
        own.groups.append(counted if level is None else members)
        own.parts.append(None if level is None else counted)
    return numbers, levels


def summary_people(
    people: People, traits: list[Trait], groups: Mapping[str, Flags]
) -> list[RowGroups]:
    """Who is behind a `summary_table` whose traits have a value for each unit of `people`."""
    numbers, levels = summary_groups(traits, groups)
    return [
        RowGroups(people, numbers.groups, None, numbers.rows, spreads=("sd",), topics=(TRAITS,)),
        RowGroups(people, levels.groups, levels.parts, levels.rows),
    ]


def physicians_behind(
    model: Model, rows: Ints, traits: list[Trait], groups: Mapping[str, Flags]
) -> list[RowGroups]:
    """Who is behind a `summary_table` of the physicians in these `rows` of their table."""
    found = summary_people(physicians(model, rows), traits, groups)
    ids = model.sample.physician_ids[rows]
    # The numbers of distinct physicians can add up too, as those of men and women do.
    every = pd.Index(model.sample.physician_ids).unique().sort_values()
    person, persons = every.get_indexer(ids), People.in_cells("physician ids", np.ones(len(every)))
    distinct = [np.unique(person[counted]) for *_, counted in _rows(traits, groups)]
    return [*found, RowGroups(persons, distinct)]


def _rows(
    traits: list[Trait], groups: Mapping[str, Flags]
) -> Iterator[tuple[Trait, str | None, str, Flags, Flags]]:
    """Each row's trait, its level if it has one, its group, the members, and those it counts."""
    for trait in traits:
        cells: dict[str | None, Flags] = {level: trait.values == level for level in trait.levels}
        for level, is_in in (cells or {None: ~pd.isna(trait.values)}).items():
            for group, members in groups.items():
                yield trait, level, group, members, members & is_in


def mean_and_sd(values: Floats, weights: Floats) -> tuple[float, float]:
    """The mean and the sample standard deviation, with each value repeated by its weight."""
    total = float(weights.sum())
    if not total:
        return np.nan, np.nan
    mean = float(weights @ values) / total
    squares = float(weights @ (values - mean) ** 2) if np.ptp(values) else 0.0
    return mean, (squares / (total - 1)) ** 0.5 if total > 1 else np.nan
