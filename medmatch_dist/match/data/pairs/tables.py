"""The optional tables ``pairs`` and ``distances``, joined to the residents and the programs.

A row of ``pairs`` belongs to one resident and one program. A row of ``distances`` belongs to every
resident at its origin and every program at its destination. Apart from the columns by which they
are joined, the two are treated alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Ints, Labels
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.table import Table, hint
from medmatch_dist.data.table.pairs import refuse_matrix
from medmatch_dist.errors import ErrorCollector, InputError, listing
from medmatch_dist.match.data.pairs.locations import Locations, chosen_from, pieces
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.warning_kinds import UNKNOWN_ID
from medmatch_dist.match.model.market import PairValues
from medmatch_dist.match.spec import Columns
from medmatch_dist.warning import CodedWarning

PairRole = Literal["pairs", "distances"]


class End(NamedTuple):
    """How a pair table is joined to one side, the residents or the programs.

    Attributes:
        column: The pair table's column that holds this side's id or location.
        labels: That id or location, for each row of the side's table.
        codes: A number for each row of the side's table. Rows that share their pairs share it.
        row_codes: For each row of the pair table, the code that it names, or -1 for an unknown one.
    """

    column: str
    labels: Labels
    codes: Ints
    row_codes: Ints

    def take(self, rows: Ints) -> "End":
        return self._replace(labels=self.labels[rows], codes=self.codes[rows])


@dataclass(frozen=True, eq=False)
class PairTable:
    """One of the two tables, with the means to find the row of a resident and a program.

    Attributes:
        market_column: Its market column, if it has one.
        keys: A number for each row, made from its two codes. It is negative if either is unknown.
        readable: The rows whose covariates are read. The others are unknown or unavailable pairs.
        used: Those of them that some resident could choose. Their covariates must not be blank.
    """

    role: PairRole
    table: Table
    market_column: str | None
    resident: End
    program: End
    keys: pd.Index
    readable: Flags
    used: Flags

    @property
    def covariates(self) -> list[str]:
        return [name for name in self.table.frame.columns if self.find(name)]

    def find(self, name: str) -> str | None:
        """Return the covariate that a formula calls ``miles`` or ``distances.miles``, or None."""
        ids = self.market_column or "", self.resident.column, self.program.column
        for column in (name, name.removeprefix(f"{self.role}.")):
            if column in self.table and column.casefold() not in map(str.casefold, ids):
                return column
        return None

    def missing(self, column: str) -> Flags:
        """Do as `Table.missing` does, but quickly: a cell that starts like a number is a value."""
        cells, flags = self.table.cells(column), np.zeros(len(self.table), dtype=bool)
        if cells.dtype.kind in "biuf":
            return self.table.missing(column)
        doubtful = ~cells.astype("string").str.match(r"-?[0-9]").to_numpy(bool, na_value=False)
        if doubtful.any():
            flags[doubtful] = self.table.take(doubtful).missing(column)
        return flags

    def rows_at(self, residents: Ints, programs: Ints) -> Ints:
        """Return the row of each pair, or -1. The rows of the two sides' tables broadcast."""
        wanted = _key(self.resident.codes[residents], self.program.codes[programs])
        return self.keys.get_indexer(wanted.ravel()).reshape(wanted.shape)

    def at_matches(self, residents: Ints, programs: Ints) -> Self:
        """Join the table to these rows of the two sides, where each resident has her program."""
        used = np.zeros(len(self.table), dtype=bool)
        used[self.rows_at(residents, programs)] = True
        ends = self.resident.take(residents), self.program.take(programs)
        return replace(self, resident=ends[0], program=ends[1], readable=used, used=used)

    def needed_rows(self, roster: Roster, available: PairValues | None) -> Iterator[Ints]:
        """Yield the rows for the choices of one market, and refuse a table that lacks any."""
        residents = Locations.of([self.resident.codes], roster.resident_rows)
        programs = Locations.of([self.program.codes], roster.program_rows)
        needed = chosen_from(residents, programs, roster.capacity, available)
        count, first = 0, None
        for part in pieces(*needed.shape):
            rows = self.rows_at(residents.examples[part, None], programs.examples)
            if (absent := needed[part] & (rows < 0)).any():
                i, j = np.unravel_index(absent.argmax(), absent.shape)
                first = first or (residents.examples[part][i], programs.examples[j])
                count += absent.sum()
            yield rows[needed[part] & ~absent]
        if first:
            raise self._absent(roster.name, *first, count)

    def named_pair(self, row: int) -> str:
        """Spell out the two ids of one of the table's rows."""
        ends, one = (self.resident, self.program), self.table.take(np.array([row]))
        return " and ".join(f"{end.column} {one.text(end.column)[0]!r}" for end in ends)

    def _absent(self, market: str, resident: int, program: int, count: int) -> InputError:
        origin, destination = self.resident.labels[resident], self.program.labels[program]
        others = f" ({count:,} such pairs in that market)" if count > 1 else ""
        return InputError(
            f"{self.table.source} has no row for {self.resident.column} {origin!r} and "
            f"{self.program.column} {destination!r}, which market {market!r} needs{others}. "
            + self._advice(market, origin, destination)
        )

    def _advice(self, market: str, origin: str, destination: str) -> str:
        """Say what the likeliest reason is that a pair has no row."""
        origins, destinations = (self.table.text(e.column) for e in (self.resident, self.program))
        ids = [(origin, origins), (destination, destinations)]
        if self.market_column is not None:
            ids.append((market, self.table.text(self.market_column)))
        for label, written in ids:
            known = set(written)
            alike = sorted(other for other in known if _loose(other) == _loose(label))
            if alike and label not in known:
                return f"It has {alike[0]!r}, and not {label!r}. Code them the same way everywhere."
        if self.role == "pairs":
            return (
                "It needs a row for every resident with every program of her market that has "
                "seats. Add the row, with available = 0 if she could not choose that program."
            )
        if origin == destination:
            return (
                "A location's distance to itself is not assumed to be 0. Add the row, with 0 or "
                "with a typical distance within that location."
            )
        reverse = (origins == destination) & (destinations == origin)
        if self.market_column is not None:
            reverse &= ids[-1][1] == market
        if reverse.any():
            return (
                f"Row {self.table.rows[reverse][0]} has the opposite direction, which is not "
                "assumed to be the same. The origin is the resident's location, and the "
                "destination is the program's. If both directions are alike, append a copy of the "
                "rows with those two columns exchanged."
            )
        return "Add the row. The origin is a resident's location, and the destination a program's."


def join(
    role: PairRole,
    table: Table,
    residents: Table,
    programs: Table,
    columns: Columns,
    market: str | None,
) -> PairTable:
    """Join a pair table to the two sides, whose market column is `market`."""
    own_market = market if market is not None and market in table else None
    if role == "pairs":
        resident = columns.resident or "resident"
        ids = [(residents, resident, "resident"), (table, resident, "resident")]
        ids += [(programs, columns.program, "program"), (table, columns.program, "program")]
    else:
        origin = columns.resident_location or columns.location
        destination = columns.program_location or columns.location
        ids = [(residents, origin, "resident_location"), (table, columns.origin, "origin")]
        ids += [
            (programs, destination, "program_location"),
            (table, columns.destination, "destination"),
        ]
    refuse_matrix(table, (ids[1][1], ids[3][1]), (ids[0][:2], ids[2][:2]))
    with ErrorCollector() as problems:
        for holder, column, key in ids:
            if not if_present(column, holder):
                problems.add(
                    InputError(
                        f"{holder.source} has no column {column!r}, which the {role} table is "
                        f"joined by. Add it, or name it in columns.{key}. {hint(column, holder)}"
                    )
                )
    origins = _end(residents, ids[0][1], table, ids[1][1], own_market)
    destinations = _end(programs, ids[2][1], table, ids[3][1], own_market)
    if role == "pairs" and market is not None and len(set(origins.codes)) < len(residents):
        raise InputError(
            f"{table.source} has no column {market!r}, and {residents.source} uses the same "
            "resident id in more than one market. Add that column."
        )
    known = (origins.row_codes >= 0) & (destinations.row_codes >= 0)
    keys = np.where(
        known, _key(origins.row_codes, destinations.row_codes), -1 - np.arange(len(table))
    )
    joined = PairTable(role, table, own_market, origins, destinations, pd.Index(keys), known, known)
    if not joined.keys.is_unique:
        repeated = joined.keys.duplicated(keep=False)
        first = int(repeated.argmax())
        raise InputError(
            f"{table.source}, rows {listing(table.rows[keys == keys[first]])}: "
            f"{joined.named_pair(first)} are listed more than once. Keep one row for each pair "
            f"({repeated.sum():,} rows repeat one)."
        )
    return joined


def unknown_id_warnings(pairs: PairTable) -> Iterator[CodedWarning]:
    """Warn of the rows of ``pairs`` whose resident or program is not in the other tables."""
    for side, end in ("resident", pairs.resident), ("program", pairs.program):
        if (unknown := end.row_codes < 0).any():
            yield UNKNOWN_ID(place=pairs.table.place(end.column, unknown), side=side)


def _end(side: Table, side_column: str, table: Table, column: str, market: str | None) -> End:
    labels = side.labels(side_column)
    both = [np.concatenate([labels, table.ids(column)])]
    if market is not None:
        both.append(np.concatenate([side.ids(market), table.ids(market)]))
    codes = np.zeros(len(both[0]), dtype=np.int64)
    for values in both:
        numbers, distinct = pd.factorize(values, sort=True)
        codes = codes * len(distinct) + numbers
    known, own = np.unique(codes[: len(side)], return_inverse=True)
    return End(column, labels, own, pd.Index(known).get_indexer(codes[len(side) :]))


def _key(resident_codes: Ints, program_codes: Ints) -> Ints:
    return (resident_codes.astype(np.int64) << 32) + program_codes


def _loose(code: str) -> str:
    """Return a form in which 06 equals 6, and ny equals NY."""
    return code.casefold().lstrip("0")
