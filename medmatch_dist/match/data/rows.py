"""Residents, programs or matches as the rows of a description or a regression."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.formulas.condition import holds
from medmatch_dist.data.formulas.parsing import Factor, Term, parse
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.terms import SIDES, Side, Tables


@dataclass(frozen=True, eq=False)
class Rows:
    """The observations of a descriptive table: residents, programs or matched pairs.

    Formulas and conditions can be evaluated on them. For a pair, they read both tables, and
    any tables of pairs and distances.

    Attributes:
        whole: The full tables.
        positions: For each side that is read, the rows' positions in its full table.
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
        """Take every `unit` of these markets, in the order of each market's arrays."""
        parts: list[dict[Side, Ints]] = []
        for roster in rosters:
            if unit == "residents":
                parts.append({"resident": roster.resident_rows})
            elif unit == "programs":
                parts.append({"program": roster.program_rows})
            else:
                parts.append(dict(zip(SIDES, roster.matches, strict=True)))
        positions = {side: np.concatenate([part[side] for part in parts]) for side in parts[0]}
        sizes = [len(next(iter(part.values()))) for part in parts]
        return cls(tables, positions, np.repeat(np.array([r.name for r in rosters], object), sizes))

    @classmethod
    def of_table(cls, table: Table) -> Self:
        """Take all the rows of a table that belongs to no market. It plays the programs' part."""
        everyone = np.arange(len(table))
        return cls(Tables(table, table), {"program": everyone}, np.full(len(table), "", object))

    def __len__(self) -> int:
        return len(self.market)

    def keep(self, flags: Flags | Ints) -> Self:
        positions = {side: rows[flags] for side, rows in self.positions.items()}
        return replace(self, positions=positions, market=self.market[flags])

    def meeting(self, condition: str | None, key: str) -> Flags:
        """Flag the rows that meet a condition, or all if it is None. At least one must meet it."""
        if condition is None:
            return np.ones(len(self), dtype=bool)
        tables = self._tables()
        locate, across = partial(self._locate, tables, key=key), partial(self._across, key=key)
        flags = holds(condition, key, locate, len(self), across)
        if not flags.any():
            raise InputError(f"{key}: no row meets {condition!r}. Loosen or remove it.")
        return flags

    def where(self, condition: str | None, key: str) -> Self:
        """Keep the rows that meet a condition."""
        return self.keep(self.meeting(condition, key))

    def column(self, name: str, key: str) -> tuple[Table, str]:
        """Return the table that has the column, cut to these rows, and the column's name there."""
        return self._locate(self._tables(), name, key)

    def codes(self, names: Sequence[str], key: str) -> Ints:
        """Give each row an integer that stands for its combination of these columns' values."""
        labels = [table.labels(own) for table, own in (self.column(name, key) for name in names)]
        return pd.MultiIndex.from_arrays(labels).factorize(sort=True)[0]

    def values(
        self, formula: str, key: str, missing: Missing = "error", every_level: bool = False
    ) -> dict[str, Floats]:
        """Evaluate a formula on these rows, and return each column's values by name.

        With ``missing="drop"``, a term is NaN in a row that lacks a value for it. A category loses
        its reference level as in R, for a model with an intercept, unless `every_level` is set.
        """
        terms = [term for term in parse(formula, key) if term]
        if not terms:
            raise InputError(f"{key} has no terms. Name at least one column.")
        present_terms = set() if every_level else {frozenset(), *map(frozenset, terms)}
        values = {}
        for term in terms:
            if len(self.positions) < 2 and any(factor.kind == "same" for factor in term):
                raise InputError(f"{key}: same() compares two tables, and only one is read here.")
            known = np.ones(len(self), dtype=bool) if missing == "error" else self._known(term, key)
            tables, everyone = self.keep(known)._tables(), np.arange(known.sum())
            for column in tables.term_columns(term, key, self._sides, present_terms, choice=False):
                values[column.name] = np.full(len(self), np.nan)
                values[column.name][known] = column.at(everyone, everyone)
        return values

    def _across(self, factor: Factor, rows: Ints, key: str) -> Floats:
        """Evaluate, on some of the rows, a comparison that reads several tables."""
        (column,) = self.keep(rows)._tables().term_columns((factor,), key, self._sides, set())
        everyone = np.arange(len(column.resident.values))
        return column.at(everyone, everyone)

    def _known(self, term: Term, key: str) -> Flags:
        """Flag the rows that have a value in every column that the term reads."""
        columns = [self.column(name, key) for factor in term for name in factor.columns]
        gaps = np.any([table.missing(column) for table, column in columns], axis=0)
        if gaps.all():
            raise columns[0][0].error(columns[0][1], gaps, "always missing. Leave the term out.")
        return ~gaps

    def _tables(self) -> Tables:
        """Cut both tables to these rows. If only one side is read, its table serves as both."""
        cut = {side: self.whole.table(side).take(rows) for side, rows in self.positions.items()}
        other = next(iter(cut.values()))
        choices = self.whole.choices
        if len(cut) == 2:
            choices = choices.at_matches(self.positions["resident"], self.positions["program"])
        residents, programs = cut.get("resident", other), cut.get("program", other)
        return replace(self.whole, residents=residents, programs=programs, choices=choices)

    def _sides(self, term: Term, factor: Factor) -> Sequence[Side]:
        """Return the sides that a factor may read.

        The market and program columns are in both tables and agree in a matched pair, so only one
        side is offered for them, and they are not ambiguous.
        """
        joins = {self.whole.market_column, self.whole.program_column}
        return list(self.positions)[-1:] if set(factor.columns) <= joins else list(self.positions)

    def _locate(self, tables: Tables, name: str, key: str) -> tuple[Table, str]:
        factor = Factor.of_column(name)
        if len(self.positions) == 2 and tables.in_pair_tables(name):
            source, column = tables.reference(name, key)
            pairs = tables.choices.tables["pairs" if source == "pairs" else "distances"]
            everyone = np.arange(len(self))
            return pairs.table.take(pairs.rows_at(everyone, everyone)), column
        _, bound = tables.bind(factor, self._sides((factor,), factor), key)
        return bound.table, bound.columns[name]
