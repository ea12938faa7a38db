"""Who may be unmatched, and what the user is told about those who are.

Without an outside option, a resident is unmatched only if every seat that is available to her is
taken. With one she may decline a seat, and someone must do so if its value is to be estimated.
"""

import re
from collections.abc import Sequence

import numpy as np

from medmatch_dist.arrays import Flags, Ints, Labels
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.warning_kinds import NO_PARTNER, NOBODY_DECLINES, STAND_IN_PROGRAM
from medmatch_dist.warning import CodedWarning

_UNMATCHED = re.compile(
    r"none|(un|not ?|non ?)(match|assign|plac|allocat|allott)ed|did not match"
    r"|no ?(match|program|programme|seat|place)|ninguna|ninguno|sin plaza|aucune?"
)
_MARK = re.compile(r"nil|null|n[ ./]?a|no|nothing|0|-\d+|9{3,}|[\W_]+", re.IGNORECASE)


def _says_unmatched(label: str) -> bool:
    return bool(_UNMATCHED.fullmatch(" ".join(re.findall(r"[^\W_]+", label.casefold()))))


def is_no_program(label: str) -> bool:
    """Whether this is a usual way to write that a resident has no program."""
    return _says_unmatched(label) or bool(_MARK.fullmatch(label))


def stand_in_warnings(programs: Table, ids: Labels) -> list[CodedWarning]:
    """Warn of a row that seems to have been added to the programs to hold the unmatched."""
    names = filter(_says_unmatched, np.unique(ids))
    return [STAND_IN_PROGRAM(table=programs.source, program=name) for name in names]


def require_matches(residents: Table, column: str, match: Ints) -> None:
    """Refuse a table in which nobody has a program."""
    if (match < 0).all():
        raise residents.error(
            column,
            match < 0,
            "no resident has a program, so there is no match to estimate from. Fill in the program "
            "that each one matched to. If another column holds it, give that column the same name "
            "in both tables, and name it in columns.program.",
        )


def blank_market_error(residents: Table, column: str, flags: Flags, market: Labels) -> InputError:
    """Build the refusal of markets that have residents and seats, but no match."""
    return residents.error(
        column,
        flags,
        f"nobody in market {listing(map(repr, np.unique(market[flags])))} has a program, although "
        "there were seats. Fill in the programs. If they are not known, remove that market from "
        "both tables.",
    )


def seats_within_reach(roster: Roster, seats: Ints) -> Flags:
    """Flag the residents to whom some program is available that has any of these `seats`."""
    available = roster.available
    if available is None:
        return np.full(len(roster.resident_rows), (seats > 0).any())
    locations = np.unique(available.program_location[seats > 0])
    return available.table[:, locations].any(axis=1)[available.resident_location]


def unmatched_error(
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
        "the program, or remove the row if she took no part. If she took a seat but you do not "
        "know which, that seat must go too, so set each capacity to the seats left for the others.",
    )


def require_unmatched(
    rosters: Sequence[Roster], residents: Table, column: str, has_holdout: bool
) -> None:
    """Refuse an outside option that nobody takes, as its utility would fall without limit."""
    if not any(seats_within_reach(r, r.capacity)[r.assignment < 0].any() for r in rosters):
        where = " outside estimate.holdout" if has_holdout else ""
        remedy = f"Add a row for each unmatched applicant, with the column {column!r} blank"
        used = np.concatenate([roster.resident_rows for roster in rosters])
        if elsewhere := np.count_nonzero(np.delete(residents.missing(column), used)):
            why = "held out, or left out" if has_holdout else "left out"
            remedy = (
                f"The {elsewhere:,} with no program are in markets that are {why} because nobody "
                "matched there. Add the unmatched applicants of the other markets"
            )
        raise InputError(
            f"spec.outside_option: nobody in {residents.source}{where} who could choose a program "
            "is unmatched in a market that is estimated, so the value of staying unmatched cannot "
            f"be estimated. {remedy}, or remove spec.outside_option."
        )


def outside_option_warnings(rosters: Sequence[Roster]) -> list[CodedWarning]:
    """Warn if nobody is seen to prefer the outside option to a seat that stayed empty."""
    if any(seats_within_reach(r, r.empty_seats)[r.assignment < 0].any() for r in rosters):
        return []
    return [NOBODY_DECLINES()]


def choice_set_warnings(
    residents: Table, programs: Table, rosters: Sequence[Roster]
) -> list[CodedWarning]:
    """Warn of residents who may choose nothing, and of seats that nobody may choose."""
    excluded, closed = [], []
    for roster in rosters:
        if (available := roster.available) is not None:
            excluded += [*roster.resident_rows[~seats_within_reach(roster, roster.capacity)]]
            is_open = available.table.any(axis=0)[available.program_location]
            closed += [*roster.program_rows[~is_open & (roster.capacity > 0)]]
    warnings = []
    for side, table, rows in ("resident", residents, excluded), ("program", programs, closed):
        if rows:
            numbers = f"row{'s' * (len(rows) > 1)} {listing(np.sort(table.rows[rows]))}"
            warnings.append(NO_PARTNER(table=table.source, rows=numbers, side=side))
    return warnings
