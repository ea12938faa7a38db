"""Which programs each resident could choose, and the tables that describe those pairs.

A pair needs its covariates only if the resident could have taken a seat there: the program has
seats, and neither table's column ``available`` rules it out. Everywhere else they may be blank.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.table.pairs import availability_columns, warn_of_unread_availability
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.pairs.locations import Locations, compressed, pieces
from medmatch_dist.match.data.pairs.tables import PairRole, PairTable
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.warning_kinds import UNUSED_TABLE
from medmatch_dist.match.model.market import PairValues
from medmatch_dist.match.spec import Columns
from medmatch_dist.warning import CodedWarning

_ZERO_OR_ONE = "Write 1 if the resident could choose the program, and 0 if she could not."


class Restriction(NamedTuple):
    """A table's column that says which pairs are available.

    Attributes:
        allowed: Its value in each row, which is NaN if blank, and then a NaN for an absent row.
    """

    column: str
    allowed: Floats


@dataclass(frozen=True, eq=False)
class Choices:
    """The pairs that residents choose among. By default, that is every pair in a market.

    Attributes:
        tables: Those of ``pairs`` and ``distances`` that the user gave.
        restrictions: The columns of those tables that restrict the choices.
        matched: For each table, flags for the rows of the observed matches.
    """

    tables: Mapping[PairRole, PairTable] = field(default_factory=dict)
    restrictions: Mapping[PairRole, Restriction] = field(default_factory=dict)
    matched: Mapping[PairRole, Flags] = field(default_factory=dict)

    @classmethod
    def of(
        cls, tables: Mapping[PairRole, PairTable], rosters: Sequence[Roster], columns: Columns
    ) -> Self:
        """Read ``available``, and check that the tables have every pair that is needed."""
        if not tables and columns.available is not None:
            raise InputError(
                "columns.available names a column of the pairs or the distances table. Set "
                "data.pairs or data.distances."
            )
        names = availability_columns(columns.available, *(each.table for each in tables.values()))
        restrictions = {
            role: Restriction(column, _allowed(pairs, column))
            for (role, pairs), column in zip(tables.items(), names, strict=True)
            if column is not None
        }
        tables = dict(tables)
        for role, (_, allowed) in restrictions.items():
            tables[role] = replace(tables[role], readable=allowed[:-1] == 1)
        choices = cls(tables, restrictions)
        used = {role: np.zeros(len(each.table), dtype=bool) for role, each in tables.items()}
        for roster in rosters:
            for role, rows in choices.needed_rows(roster):
                used[role][rows] = True
        tables = {role: replace(t, used=used[role] & t.readable) for role, t in tables.items()}
        matched = {role: _matched_rows(each, rosters) for role, each in tables.items()}
        return replace(choices, tables=tables, matched=matched)

    def needed_rows(self, roster: Roster) -> list[tuple[PairRole, Ints]]:
        """Return the rows of each table that a market needs, and refuse a table that lacks any.

        A counterfactual that gives seats to a program which had none can check with this.
        """
        found: list[tuple[PairRole, Ints]] = []
        for role in sorted(self.tables, key=lambda role: role != "pairs"):
            pairs = self.tables[role]
            parts = list(pairs.needed_rows(roster, self.available(roster, ignoring=role)))
            found += [(role, rows) for rows in parts]
            if role not in self.restrictions:
                continue
            (column, allowed), rows = self.restrictions[role], np.concatenate(parts)
            if len(blank := rows[np.isnan(allowed[rows])]):
                problem = f"missing value for {pairs.named_pair(blank.min())}. {_ZERO_OR_ONE}"
                flags = np.isin(np.arange(len(pairs.table)), blank)
                raise pairs.table.error(column, flags, problem)
        return found

    def available(self, roster: Roster, ignoring: PairRole | None = None) -> PairValues | None:
        """Return the market's pairs that no table rules out, or None if that is all of them."""
        roles = [role for role in self.restrictions if role != ignoring]
        if not roles:
            return None
        tables = [self.tables[role] for role in roles]
        residents = Locations.of([each.resident.codes for each in tables], roster.resident_rows)
        programs = Locations.of([each.program.codes for each in tables], roster.program_rows)
        table = np.ones((len(residents.examples), len(programs.examples)), dtype=bool)
        for role in roles:
            for part in pieces(*table.shape):
                rows = self.tables[role].rows_at(residents.examples[part, None], programs.examples)
                table[part] &= self.restrictions[role].allowed[rows] != 0
        if table.all():
            return None
        return compressed(PairValues(table, residents.of_member, programs.of_member))

    def at_matches(self, residents: Ints, programs: Ints) -> "Choices":
        """Join the tables to these rows of the two sides, where each resident has her program."""
        return Choices({r: t.at_matches(residents, programs) for r, t in self.tables.items()})

    def refuse_impossible_matches(self, rosters: Sequence[Roster]) -> None:
        """Refuse a match to an unavailable program, and choice sets that leave no choice."""
        for role, (column, allowed) in self.restrictions.items():
            pairs = self.tables[role]
            if (wrong := self.matched[role] & (allowed[:-1] == 0)).any():
                fact = "are matched" if role == "pairs" else "have a match"
                raise pairs.table.error(
                    column,
                    wrong,
                    f"{pairs.named_pair(int(wrong.argmax()))} {fact}, but the pair is marked as "
                    f"unavailable. {_ZERO_OR_ONE} Or correct the match.",
                )
        if "pairs" in self.restrictions:
            pairs, column = self.tables["pairs"], self.restrictions["pairs"].column
            if not (pairs.used & ~self.matched["pairs"]).any():
                raise InputError(
                    f"{pairs.table.source}, column {column!r}: only the matched "
                    f"pairs are available, so nobody had a choice. {_ZERO_OR_ONE}"
                )

    def unused_table_warnings(self, read: Collection[PairRole]) -> list[CodedWarning]:
        """Warn of a table that changes no estimate. `read` holds those that utility reads.

        It is called once the formulas have been read, so it also points to any column that they
        leave out and that seems to restrict choices.
        """
        warnings = []
        for role, pairs in self.tables.items():
            columns, is_restricted = pairs.table.reading.spellings, bool(self.restrictions)
            warn_of_unread_availability(
                pairs.table, columns, pairs.used, self.matched[role], is_restricted
            )
            if role not in read and role not in self.restrictions:
                names = listing(pairs.covariates)
                warnings.append(
                    UNUSED_TABLE(
                        table=pairs.table.source, has_covariates=bool(names), columns=names
                    )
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
        for role, (_, allowed) in self.restrictions.items():
            count = np.sum(allowed == 0)
            notes.append(f"{self.tables[role].table.source} marks {count:,} pairs as unavailable.")
        if (pairs := self.tables.get("pairs")) and not self.restrictions:
            notes.append(
                f"{pairs.table.source} has no column 'available', so a resident may choose any "
                "program in her market."
            )
        return notes


def _matched_rows(pairs: PairTable, rosters: Sequence[Roster]) -> Flags:
    flags = np.zeros(len(pairs.table) + 1, dtype=bool)  # the last is for a match without a row
    for roster in rosters:
        flags[pairs.rows_at(*roster.matches)] = True
    return flags[:-1]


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
