"""Splits the two tables into markets, and checks that the model could produce their match."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Ints, Labels, seats_taken
from medmatch_dist.data.roles import ONLY_MARKET, if_present, unique_ids
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError, suggest
from medmatch_dist.match.data.lost_seats import lost_seats
from medmatch_dist.match.data.pairs.choices import Choices
from medmatch_dist.match.data.pairs.tables import PairRole, join
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.unmatched import (
    blank_market_error,
    choice_set_warnings,
    is_no_program,
    require_matches,
    seats_within_reach,
    stand_in_warnings,
    unmatched_error,
)
from medmatch_dist.match.data.warning_kinds import MARKET_LEFT_OUT, UNMATCHED
from medmatch_dist.match.spec import Columns, Spec
from medmatch_dist.warning import CodedWarning

MAX_SEATS = 10**6


@dataclass(frozen=True, eq=False)
class Sample:
    """Every market's roster, with notes and warnings on how the tables were read."""

    rosters: list[Roster]
    has_resident_ids: bool
    notes: list[str]
    warnings: list[CodedWarning]
    choices: Choices


def read_sample(
    residents: Table,
    programs: Table,
    columns: Columns,
    spec: Spec,
    pair_tables: Mapping[PairRole, Table] | None = None,
) -> Sample:
    """Join the tables, and refuse a match that the model could not produce."""
    has_outside_option = spec.outside_option is not None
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
        require_matches(residents, columns.program, match)
        matched = seats_taken(match, len(programs))
        capacity: Ints = matched
        if capacity_column is not None:
            capacity = _capacity(programs, capacity_column, matched)
    program_ids = programs.text(columns.program)
    program_order = np.argsort(program_ids)

    notes, warnings = [], stand_in_warnings(programs, program_ids[matched > 0])
    if market is None:
        notes.append("There is no market column, so all rows are one market.")
    if capacity_column is None:
        notes.append("There is no capacity column, so each program has as many seats as residents.")
    rosters, beside_empty_seats = [], np.zeros(len(residents), dtype=bool)
    in_blank_market = np.zeros(len(residents), dtype=bool)
    # Each program's position within its market. The extra last entry maps -1 (unmatched) to -1.
    position = np.full(len(programs) + 1, -1)
    residents_of = _rows_by_market(resident_market, resident_order)
    programs_of = _rows_by_market(program_market, program_order)
    no_rows, empty_seats = np.zeros(0, dtype=np.int64), capacity - matched
    for name in sorted(residents_of.keys() | programs_of.keys()):
        resident_rows = residents_of.get(name, no_rows)
        program_rows = programs_of.get(name, no_rows)
        if not matched[program_rows].any():
            in_blank_market[resident_rows] = capacity[program_rows].any()
            has_both_sides = len(resident_rows) * len(program_rows) > 0
            warnings.append(MARKET_LEFT_OUT(market=name, has_both_sides=has_both_sides))
            continue
        if empty_seats[program_rows].any():
            beside_empty_seats[resident_rows] = match[resident_rows] < 0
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
    if in_blank_market.any() and not has_outside_option:
        raise blank_market_error(residents, columns.program, in_blank_market, resident_market)
    joined = {
        role: join(role, table, residents, programs, columns, market)
        for role, table in (pair_tables or {}).items()
    }
    choices = Choices.of(joined, rosters, columns)
    choices.refuse_impossible_matches(rosters)
    rosters = [replace(roster, available=choices.available(roster)) for roster in rosters]
    for roster in rosters:
        beside_empty_seats[roster.resident_rows] &= seats_within_reach(roster, roster.empty_seats)
    is_restricted = any(roster.available is not None for roster in rosters)
    if beside_empty_seats.any() and not has_outside_option:
        raise unmatched_error(
            residents, columns.program, beside_empty_seats, resident_market, is_restricted
        )
    if count := sum(int(np.sum(roster.assignment < 0)) for roster in rosters):
        reason = "outside" if has_outside_option else "restricted" if is_restricted else "full"
        warnings.append(UNMATCHED(count=count, reason=reason))
    if is_restricted:
        warnings += choice_set_warnings(residents, programs, rosters)
    if spec.priority is None:  # an observed order identifies one side by itself
        _check_many_to_one(programs, capacity, matched)
    return Sample(rosters, id_column is not None, notes + choices.notes, warnings, choices)


def _rows_by_market(market: Labels, order: Ints) -> dict[str, Ints]:
    """Return each market's rows, in the given order."""
    groups = pd.Series(order).groupby(market[order]).indices
    return {name: order[positions] for name, positions in groups.items()}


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
        declaration = residents.declaration("missing_codes", column, [name])
        if is_no_program(name):
            remedy = (
                f"If it marks a resident who is unmatched, leave the cell blank, or {declaration}. "
                "Add it there only if it is a real program."
            )
        elif len(ids_in_market):
            remedy = (
                f"Add it there or correct the id. {suggest(name, ids_in_market)} For a resident "
                "who is unmatched, leave the cell blank."
            )
        else:
            remedy = "That market has no programs at all. Add them, or correct its label."
        raise residents.error(
            column,
            unknown,
            f"unknown program. {programs.source} has no {name!r} in market {market!r}. {remedy}",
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
    """Return the seats left for these residents. Refuse a program with more matches than seats."""
    seats, lost = offered_seats(programs, column), lost_seats(programs)
    matched = matched + lost
    over = matched > seats
    if over.any():
        raise programs.error(
            column,
            over,
            f"more matches than seats ({matched[over][0]} residents for a capacity of "
            f"{seats[over][0]:g} in the first). Raise the capacity or correct the matches. A "
            '[[prepare]] with kind = "raise_capacity" does the first.',
        )
    return seats - lost


def _check_many_to_one(programs: Table, capacity: Ints, matched: Ints) -> None:
    if matched.max() <= 1:
        fact = "has more than one seat" if capacity.max() <= 1 else "has more than one resident"
        raise InputError(
            f"{programs.source}: no program {fact}, so the model is not identified. Sorting alone "
            "cannot tell one side's preferences from the other's; that takes residents who share "
            "a program. Use data on many-to-one matches."
        )
