"""The checks that latitudes and longitudes get. `data.checks.places` has the tests themselves.

No warning quotes a coordinate, since that can be one person's home.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.checks import places
from medmatch_dist.data.checks.collector import is_collecting, warn
from medmatch_dist.data.table.table import Table
from medmatch_dist.data.warning_kinds import places as kinds
from medmatch_dist.warning import WarningKind


@dataclass(frozen=True, eq=False)
class Places:
    """The latitude and longitude of each row of a table, which are NaN where they are unknown.

    Attributes:
        columns: The names of the columns that they come from.
    """

    table: Table
    columns: str
    latitude: Floats
    longitude: Floats

    @property
    def at_zero(self) -> Flags:
        """Flag the point (0, 0), which geocoders write for an address that they cannot find."""
        return np.logical_and(self.latitude == 0, self.longitude == 0)

    @cached_property
    def points(self) -> Floats:
        """The distinct known places, in sorted order."""
        both = self.latitude + 1j * self.longitude
        distinct = np.unique(both[~np.isnan(both) & ~self.at_zero])
        return np.column_stack([distinct.real, distinct.imag])

    def rows_at(self, points: Flags) -> Flags:
        """Flag the rows that lie at the flagged `points`."""
        return np.isin(self.latitude + 1j * self.longitude, self.points[points] @ [1, 1j])

    def warn(self, kind: WarningKind, rows: Flags, **values: str) -> None:
        warn(kind(place=self.table.place(self.columns, rows), **values))


def review_places(*sets: Places | Floats) -> None:
    """Warn of slips in one set of places, or in the two between which distances are measured.

    A set may also be one fixed point, as an array of one row.
    """
    if not is_collecting():
        return
    tables = [each for each in sets if isinstance(each, Places)]
    for each in tables:
        if each.at_zero.any():
            each.warn(kinds.ZERO_COORDINATES, each.at_zero)
    tables = [each for each in tables if len(each.points)]
    has_slip = [_warn_of_slip(each) for each in tables]
    if not tables or any(has_slip) or (len(sets) == 2 and _warn_of_gap(tables[0], *sets)):
        return
    for each in tables:
        if (is_remote := places.remote(each.points)).any():
            each.warn(kinds.REMOTE_PLACES, each.rows_at(is_remote))


def _warn_of_slip(found: Places) -> bool:
    """Warn of a slip that one table shows by itself, and return whether there is one."""
    points, every_point = found.points, np.ones(len(found.points), dtype=bool)
    if places.are_radians(points):
        found.warn(kinds.RADIANS, found.rows_at(every_point))
    elif stray := places.misplaced(points):
        found.warn(kinds.MISPLACED_ROWS, found.rows_at(stray[0]), slip=stray[1])
    elif places.are_polar(points):
        found.warn(kinds.POLAR_PLACES, found.rows_at(every_point))
    else:
        return False
    return True


def _warn_of_gap(subject: Places, *sets: Places | Floats) -> bool:
    """Warn if a slip keeps `subject` and the other set apart, and return whether one does."""
    other = sets[1] if sets[0] is subject else sets[0]
    ours, theirs = subject.points, other.points if isinstance(other, Places) else other
    if not len(theirs):
        return False
    if not (slip := places.slip_between(ours, theirs) or places.slip_between(theirs, ours)):
        return False
    name = "the formula's fixed point"
    if isinstance(other, Places):
        name = f"{other.table.source}, column {other.columns!r}"
    warn(
        kinds.PLACES_APART(
            table=subject.table.source, columns=subject.columns, other_places=name, slip=slip
        )
    )
    return True
