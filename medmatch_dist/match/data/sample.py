"""Splits the two tables into markets, and checks that the model could produce their match."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Ints, Labels
from medmatch_dist.data.roles import ONLY_MARKET, if_present, unique_ids
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError, listing, suggest
from medmatch_dist.match.data.market import PairValues
from medmatch_dist.match.data.pairs.choices import Choices, seats_within_reach
from medmatch_dist.match.data.pairs.tables import PairRole, join
from medmatch_dist.match.spec import Columns

MAX_SEATS = 10**6


@dataclass(frozen=True, eq=False)
class Roster:
    """Which rows of the user's tables make up one market, and who matched where.

    Rows are sorted by id where there is one. A `Market`'s arrays are in the same order.

    Attributes:
        name: The market's name.
        resident_rows: (residents,), positions in the residents' table.
        program_rows: (programs,), positions in the programs' table.
        program_ids: (programs,).
        capacity: (programs,), the numbers of seats.
        assignment: (residents,), each one's position in `program_rows`, or -1 for unmatched.
        available: Which programs each resident may choose. None if she may choose any.
    """

    name: str
    resident_rows: Ints
    program_rows: Ints
    program_ids: Labels
    capacity: Ints
    assignment: Ints
    available: PairValues | None = None

    @property
    def empty_seats(self) -> Ints:
        """(programs,), the seats that nobody took."""
        taken = self.assignment[self.assignment >= 0]
        return self.capacity - np.bincount(taken, minlength=len(self.capacity))


@dataclass(frozen=True, eq=False)
class Sample:
    """Every market's roster, with notes and warnings on how the tables were read."""

    rosters: list[Roster]
    market_column: str | None
    has_resident_ids: bool
    notes: list[str]
    warnings: list[str]
    choices: Choices


def read_sample(
    residents: Table,
    programs: Table,
    columns: Columns,
    has_outside_option: bool = False,
    pair_tables: Mapping[PairRole, Table] | None = None,
) -> Sample:
    """Join the tables, and refuse a match that the model could not produce."""
    market = market_column(residents, programs, columns)
    id_column = columns.resident or if_present("resident", residents)
    capacity_column = columns.capacity or if_present("capacity", programs)
    resident_market = market_labels(residents, market)
    program_market = market_labels(programs, market)
    resident_order = np.arange(len(residents))
    with ErrorCollector() as problems:
        with problems.noted():
            if id_column is not None:
                ids = unique_ids(residents, id_column, resident_market, "resident")
                resident_order = np.argsort(ids)
        with problems.noted():
            if capacity_column is not None:
                offered_seats(programs, capacity_column)
        match = matched_rows(residents, programs, columns.program, resident_market, program_market)
        matched = np.bincount(match[match >= 0], minlength=len(programs))
        capacity: Ints = matched
        if capacity_column is not None:
            capacity = _capacity(programs, capacity_column, matched)
    program_ids = programs.text(columns.program)
    program_order = np.argsort(program_ids)

    notes, warnings = [], []
    if market is None:
        notes.append("There is no market column, so all rows are one market.")
    if capacity_column is None:
        notes.append("There is no capacity column, so each program has as many seats as residents.")
    rosters, beside_empty_seats = [], np.zeros(len(residents), dtype=bool)
    # Each program's position within its market. The extra last entry maps -1 (unmatched) to -1.
    position = np.full(len(programs) + 1, -1)
    for name in sorted(set(resident_market) | set(program_market)):
        resident_rows = resident_order[resident_market[resident_order] == name]
        program_rows = program_order[program_market[program_order] == name]
        if (capacity - matched)[program_rows].any():
            beside_empty_seats[resident_rows] = match[resident_rows] < 0
        if not matched[program_rows].any():
            warnings.append(f"Market {name!r} has no matches and is left out. Check its label.")
            continue
        position[program_rows] = np.arange(len(program_rows))
        assignment = position[match[resident_rows]]
        rosters.append(
            Roster(
                name,
                resident_rows,
                program_rows,
                program_ids[program_rows],
                capacity[program_rows],
                assignment,
            )
        )
    joined = {
        role: join(role, table, residents, programs, columns, market)
        for role, table in (pair_tables or {}).items()
    }
    choices = Choices.of(joined, rosters, capacity, columns)
    choices.refuse_impossible_matches(rosters)
    rosters = [
        replace(r, available=choices.available(r.resident_rows, r.program_rows)) for r in rosters
    ]
    for roster in rosters:
        beside_empty_seats[roster.resident_rows] &= seats_within_reach(roster, roster.empty_seats)
    is_restricted = any(roster.available is not None for roster in rosters)
    if beside_empty_seats.any() and not has_outside_option:
        raise _unmatched_error(
            residents, columns.program, beside_empty_seats, resident_market, is_restricted
        )
    if (match < 0).any():
        reason = "lost out to better ones in a full market"
        if is_restricted:
            reason = "lost out to better ones at every program that was available to them"
        if has_outside_option:
            reason = "preferred the outside option to every seat that was still open to them"
        warnings.append(
            f"{(match < 0).sum()} residents have no program, and are taken to have {reason}. If "
            "their program is merely unknown, remove their rows."
        )
    if is_restricted:
        warnings += _choice_set_warnings(residents, programs, rosters)
    _check_many_to_one(programs, capacity, matched)
    return Sample(rosters, market, id_column is not None, notes + choices.notes, warnings, choices)


def outside_option_warnings(rosters: Sequence[Roster]) -> list[str]:
    """Warn if nobody is seen to prefer the outside option to a seat."""
    if any(seats_within_reach(r, r.empty_seats)[r.assignment < 0].any() for r in rosters):
        return []
    return [
        "No unmatched resident could have had a seat that stayed empty, so all of them may simply "
        "have lost out. The data then say little about the outside option, whose value may be "
        "far lower than its estimate. Consider removing spec.outside_option."
    ]


def market_column(residents: Table, programs: Table, columns: Columns) -> str | None:
    """Return the name of the market column, or None if all rows are one market."""
    return columns.market or if_present("market", residents, programs)


def market_labels(table: Table, column: str | None) -> Labels:
    """Return the name of each row's market."""
    return np.full(len(table), ONLY_MARKET, dtype=object) if column is None else table.ids(column)


def matched_rows(
    residents: Table, programs: Table, column: str, resident_market: Labels, program_market: Labels
) -> Ints:
    """Return, for each resident, her program's row in the programs' table, or -1 if it is blank."""
    matched_ids = residents.text(column)
    program_ids = unique_ids(programs, column, program_market, "program")
    index = pd.MultiIndex.from_arrays([program_market, program_ids])
    rows = index.get_indexer(pd.MultiIndex.from_arrays([resident_market, matched_ids]))
    unknown = (rows < 0) & ~residents.missing(column)
    if unknown.any():
        name, market = matched_ids[unknown][0], resident_market[unknown][0]
        ids_in_market = program_ids[program_market == market]
        if len(ids_in_market):
            hint = suggest(name, ids_in_market)
        else:
            hint = "That market has no programs at all."
        raise residents.error(
            column,
            unknown,
            f"unknown program. {programs.source} has no {name!r} in market {market!r}: "
            f"add it there or correct the id. {hint}",
        )
    return rows


def offered_seats(programs: Table, column: str) -> Ints:
    """Read the capacity column, which must hold whole numbers."""
    seats = programs.numbers(column)
    wrong = (seats < 0) | (seats > MAX_SEATS) | (seats != np.floor(seats))
    if wrong.any():
        problem = f"{seats[wrong][0]:g} seats. Give a whole number from 0 to {MAX_SEATS:,}."
        raise programs.error(column, wrong, problem)
    return seats.astype(np.int64)


def _capacity(programs: Table, column: str, matched: Ints) -> Ints:
    """Read the capacity column, and refuse a program with more residents than seats."""
    seats = offered_seats(programs, column)
    over = matched > seats
    if over.any():
        raise programs.error(
            column,
            over,
            f"more matches than seats ({matched[over][0]} residents for a capacity of "
            f"{seats[over][0]:g} in the first). Raise the capacity or correct the matches. A "
            '[[prepare]] with kind = "raise_capacity" does the first.',
        )
    return seats


def _choice_set_warnings(residents: Table, programs: Table, rosters: Sequence[Roster]) -> list[str]:
    """Warn of residents who may choose nothing, and of seats that nobody may choose."""
    excluded, closed = [], []
    for roster in rosters:
        if (available := roster.available) is not None:
            excluded += [*roster.resident_rows[~seats_within_reach(roster, roster.capacity)]]
            is_open = available.table.any(axis=0)[available.program_location]
            closed += [*roster.program_rows[~is_open & (roster.capacity > 0)]]
    cases = (
        (residents, excluded, "no program with seats is available to the resident"),
        (programs, closed, "the program has seats, but is available to nobody"),
    )
    return [
        f"{table.source}, row{'s' * (len(rows) > 1)} {listing(np.sort(table.rows[rows]))}: "
        f"{problem}, so the row says nothing about preferences. Check the pairs table."
        for table, rows, problem in cases
        if rows
    ]


def _unmatched_error(
    residents: Table, column: str, flags: Flags, market: Labels, is_restricted: bool
) -> InputError:
    """Build the refusal of residents who are unmatched although they could have had a seat."""
    names, counts = np.unique(market[flags], return_counts=True)
    markets = (f"{n:,} in market {name!r}" for name, n in zip(names, counts, strict=True))
    seat = "seat that is available to her" if is_restricted else "seat"
    return residents.error(
        column,
        flags,
        f"blank program id beside empty seats ({listing(markets, len(names))}). If these "
        'residents chose to stay unmatched, set spec.outside_option = "1", or to a formula of '
        f"their traits. Without it, a resident is unmatched only if every {seat} is taken: fill in "
        "the program, or remove the row.",
    )


def _check_many_to_one(programs: Table, capacity: Ints, matched: Ints) -> None:
    if matched.max() <= 1:
        fact = "has more than one seat" if capacity.max() <= 1 else "has more than one resident"
        raise InputError(
            f"{programs.source}: no program {fact}, so the model is not identified. Sorting alone "
            "cannot tell one side's preferences from the other's; that takes residents who share "
            "a program. Use data on many-to-one matches."
        )
