"""Residents, programs or matches as the rows of a description or a regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.formulas.condition import holds
from medmatch_dist.data.formulas.parsing import Factor, Term, parse
from medmatch_dist.data.gaps import Missing
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.sample import Roster
from medmatch_dist.match.data.terms import Column, Side, Tables


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of one table, or pairs of rows of both.

    Attributes:
        positions: For each side that is read, the rows' positions in its whole table.
        market: (rows,), the market's name.
    """

    whole: Tables
    positions: dict[Side, Ints]
    market: Labels

    @classmethod
    def of(
        cls,
        tables: Tables,
        rosters: Sequence[Roster],
        unit: Literal["residents", "programs", "matches"],
    ) -> Self:
        """Market by market, in the order of each market's arrays."""
        parts: list[dict[Side, Ints]] = []
        for roster in rosters:
            people, places, matched = (
                roster.resident_rows,
                roster.program_rows,
                roster.assignment >= 0,
            )
            if unit == "matches":
                parts.append(
                    {"resident": people[matched], "program": places[roster.assignment[matched]]}
                )
            else:
                parts.append({"resident": people} if unit == "residents" else {"program": places})
        positions = {side: np.concatenate([part[side] for part in parts]) for side in parts[0]}
        sizes = [len(next(iter(part.values()))) for part in parts]
        return cls(tables, positions, np.repeat(np.array([r.name for r in rosters], object), sizes))

    @classmethod
    def of_table(cls, table: Table) -> Self:
        """All the rows of a table that stands alone."""
        everyone = np.arange(len(table))
        return cls(Tables(table, table), {"program": everyone}, np.full(len(table), "", object))

    def __len__(self) -> int:
        return len(self.market)

    def keep(self, flags: Flags) -> Self:
        positions = {side: rows[flags] for side, rows in self.positions.items()}
        return replace(self, positions=positions, market=self.market[flags])

    def meeting(self, condition: str | None, key: str) -> Flags:
        """Where the condition holds, which must be somewhere. None holds everywhere."""
        if condition is None:
            return np.ones(len(self), dtype=bool)
        tables = self._tables()
        flags = holds(condition, key, lambda name: self._locate(tables, name, key), len(self))
        if not flags.any():
            raise InputError(f"{key}: no row meets {condition!r}. Loosen or remove it.")
        return flags

    def where(self, condition: str | None, key: str) -> Self:
        return self.keep(self.meeting(condition, key))

    def column(self, name: str, key: str) -> tuple[Table, str]:
        """These rows of the table that has the column, and its name there."""
        return self._locate(self._tables(), name, key)

    def codes(self, names: Sequence[str], key: str) -> Ints:
        """A number for each combination of these columns' values."""
        labels = [table.labels(own) for table, own in (self.column(name, key) for name in names)]
        return pd.MultiIndex.from_arrays(labels).factorize(sort=True)[0]

    def values(
        self, formula: str, key: str, missing: Missing = "error", every_level: bool = False
    ) -> dict[str, Floats]:
        """A formula's named columns. With `missing` dropped, a term is NaN where it lacks a value.

        Categories lose a level as in R, for a model with an intercept, unless `every_level`.
        """
        terms = [term for term in parse(formula, key) if term]
        if not terms:
            raise InputError(f"{key} has no terms. Name at least one column.")
        omitting = set() if every_level else {frozenset(), *map(frozenset, terms)}
        values = {}
        for term in terms:
            if len(self.positions) < 2 and any(factor.kind == "same" for factor in term):
                raise InputError(f"{key}: same() compares two tables, and only one is read here.")
            known = np.ones(len(self), dtype=bool) if missing == "error" else self._known(term, key)
            tables = self.keep(known)._tables()
            for column in tables.term_columns(term, key, self._sides, omitting, choice=False):
                values[column.name] = np.full(len(self), np.nan)
                values[column.name][known] = _product(column)
        return values

    def _known(self, term: Term, key: str) -> Flags:
        columns = [self.column(name, key) for factor in term for name in factor.columns]
        gaps = np.any([table.missing(column) for table, column in columns], axis=0)
        if gaps.all():
            raise columns[0][0].error(columns[0][1], gaps, "always missing. Leave the term out.")
        return ~gaps

    def _tables(self) -> Tables:
        """With a row for each of these rows. A side that is not read stands in for the other."""
        cut = {side: self.whole.table(side).take(rows) for side, rows in self.positions.items()}
        other = next(iter(cut.values()))
        return Tables(cut.get("resident", other), cut.get("program", other))

    def _sides(self, term: Term, factor: Factor) -> Sequence[Side]:
        """What joins the tables is the same in both."""
        joins = {self.whole.market_column, self.whole.program_column}
        return list(self.positions)[-1:] if set(factor.columns) <= joins else list(self.positions)

    def _locate(self, tables: Tables, name: str, key: str) -> tuple[Table, str]:
        factor = Factor.of_column(name)
        _, bound = tables.bind(factor, self._sides((factor,), factor), key)
        return bound.table, bound.columns[name]


def _product(column: Column) -> Floats:
    values, place = column.resident.values * column.program.values, column.place
    return values if place is None else values * (place.resident_keys == place.program_keys)
