"""Which programs each resident could choose, and the tables that describe those pairs.

A pair needs its covariates only if the resident could have taken a seat there: the program has
seats, and the column ``available`` does not rule it out. Everywhere else they may be blank.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Self

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.roles import if_present
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.market import PairValues
from medmatch_dist.match.data.pairs.locations import compressed, pieces
from medmatch_dist.match.data.pairs.tables import PairRole, PairTable
from medmatch_dist.match.spec import Columns

if TYPE_CHECKING:
    from medmatch_dist.match.data.sample import Roster

_ZERO_OR_ONE = "Write 1 if the resident could choose the program, and 0 if she could not."


@dataclass(frozen=True, eq=False)
class Choices:
    """The pairs that residents choose among. By default, that is every pair in a market.

    Attributes:
        capacity: The seats of each row of the programs' table. None if all have some.
        tables: Those of ``pairs`` and ``distances`` that the user gave.
        available_column: The column of ``pairs`` that restricts the choices, if there is one.
        allowed: Its value in each row, which is NaN if blank, and then a NaN for an absent row.
    """

    capacity: Ints | None = None
    tables: Mapping[PairRole, PairTable] = field(default_factory=dict)
    available_column: str | None = None
    allowed: Floats = field(default_factory=lambda: np.zeros(0))

    @classmethod
    def of(
        cls,
        tables: Mapping[PairRole, PairTable],
        rosters: Sequence["Roster"],
        capacity: Ints,
        columns: Columns,
    ) -> Self:
        """Read ``available``, and check that the tables have every pair that is needed."""
        choices, tables = cls(capacity, tables), dict(tables)
        pairs = tables.get("pairs")
        if pairs is None and columns.available is not None:
            raise InputError("columns.available names a column of the pairs table. Set data.pairs.")
        if pairs and (column := columns.available or if_present("available", pairs.table)):
            allowed = _allowed(pairs, column)
            tables["pairs"] = replace(pairs, readable=allowed[:-1] == 1)
            choices = cls(capacity, tables, column, allowed)
        used = {role: np.zeros(len(each.table), dtype=bool) for role, each in tables.items()}
        for roster in rosters:
            for role, rows in choices.needed_rows(roster):
                used[role][rows] = True
        tables = {role: replace(t, used=used[role] & t.readable) for role, t in tables.items()}
        return replace(choices, tables=tables)

    def needed_rows(self, roster: "Roster") -> list[tuple[PairRole, Ints]]:
        """Return the rows of each table that a market needs, and refuse a table that lacks any.

        A counterfactual that gives seats to a program which had none can check with this.
        """
        market = roster.resident_rows, roster.program_rows, roster.capacity
        found: list[tuple[PairRole, Ints]] = []
        if "pairs" in self.tables:
            found += [
                ("pairs", r) for r in self.tables["pairs"].needed_rows(roster.name, *market, None)
            ]
        if self.available_column is not None:
            rows, pairs = np.concatenate([rows for _, rows in found]), self.tables["pairs"]
            if len(blank := rows[np.isnan(self.allowed[rows])]):
                problem = f"missing value for {pairs.named_pair(blank.min())}. {_ZERO_OR_ONE}"
                flags = np.isin(np.arange(len(pairs.table)), blank)
                raise pairs.table.error(self.available_column, flags, problem)
        if distances := self.tables.get("distances"):
            available = self.available(roster.resident_rows, roster.program_rows)
            found += [
                ("distances", r) for r in distances.needed_rows(roster.name, *market, available)
            ]
        return found

    def available(self, resident_rows: Ints, program_rows: Ints) -> PairValues | None:
        """Return `Market.available` for these rows of the two tables."""
        if self.available_column is None:
            return None
        table = np.empty((len(resident_rows), len(program_rows)), dtype=bool)
        for part in pieces(*table.shape):
            rows = self.tables["pairs"].rows_at(resident_rows[part, None], program_rows)
            table[part] = self.allowed[rows] != 0
        if table.all():
            return None
        return compressed(PairValues(table, *map(np.arange, table.shape)))

    def at_matches(self, residents: Ints, programs: Ints) -> "Choices":
        """Join the tables to these rows of the two sides, where each resident has her program."""
        return Choices(
            tables={r: t.at_matches(residents, programs) for r, t in self.tables.items()}
        )

    def refuse_impossible_matches(self, rosters: Sequence["Roster"]) -> None:
        """Refuse a match to an unavailable program, and choice sets that leave no choice."""
        if self.available_column is None:
            return
        pairs = self.tables["pairs"]
        is_match = np.zeros(len(pairs.table), dtype=bool)
        for roster in rosters:
            matched = roster.assignment >= 0
            programs = roster.program_rows[roster.assignment[matched]]
            is_match[pairs.rows_at(roster.resident_rows[matched], programs)] = True
        if (wrong := is_match & ~pairs.used).any():
            raise pairs.table.error(
                self.available_column,
                wrong,
                f"{pairs.named_pair(int(wrong.argmax()))} are matched, but the pair is marked as "
                f"unavailable. {_ZERO_OR_ONE} Or correct the match.",
            )
        if not (pairs.used & ~is_match).any():
            raise InputError(
                f"{pairs.table.source}, column {self.available_column!r}: only the matched pairs "
                f"are available, so nobody had a choice. {_ZERO_OR_ONE}"
            )

    def unused_table_warnings(self, read: Collection[PairRole]) -> list[str]:
        """Warn of a table that changes no estimate. `read` holds those that utility reads."""
        warnings = []
        for role, pairs in self.tables.items():
            if role in read or (role == "pairs" and self.available_column is not None):
                continue
            remedy = f"Add its covariates ({listing(pairs.covariates) or 'it has none'}) there"
            if role == "pairs":
                remedy += ", name the column that restricts choices in columns.available"
            warnings.append(
                f"{pairs.table.source} changes no estimate, because spec.utility reads none of its "
                f"columns. {remedy}, or keep the table for analyses alone."
            )
        return warnings

    @property
    def notes(self) -> list[str]:
        """Say how the tables were read."""
        notes = []
        if distances := self.tables.get("distances"):
            notes.append(
                f"In {distances.table.source}, {distances.resident.column!r} is the resident's "
                f"location and {distances.program.column!r} is the program's."
            )
        if pairs := self.tables.get("pairs"):
            effect = "has no column 'available', so a resident may choose any program in her market"
            if self.available_column is not None:
                effect = f"marks {np.sum(self.allowed == 0):,} pairs as unavailable"
            notes.append(f"{pairs.table.source} {effect}.")
        return notes


def _allowed(pairs: PairTable, column: str) -> Floats:
    table = pairs.table
    known = pairs.readable & ~table.missing(column)
    allowed = np.full(len(table), np.nan)
    if known.any():
        labels = table.text(column)
        try:
            allowed[known] = table.take(known).numbers(column)
        except InputError:
            if not (wrong := known & ~np.isin(labels, ("0", "1", "True", "False"))).any():
                raise
            problem = f"{labels[wrong][0]!r} is not 0 or 1. {_ZERO_OR_ONE}"
            raise table.error(column, wrong, problem) from None
    if (wrong := known & ~np.isin(allowed, (0, 1))).any():
        raise table.error(column, wrong, f"{allowed[wrong][0]:g} is not 0 or 1. {_ZERO_OR_ONE}")
    return np.append(allowed, np.nan)
