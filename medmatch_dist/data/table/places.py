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

_SLIPS = {
    "longitude": "the longitude had the other sign",
    "latitude": "the latitude had the other sign",
    "both": "both coordinates had the other sign",
    "exchanged": "latitude and longitude were exchanged",
    "radians": "the coordinates were turned from radians into degrees",
}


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

    def warn(self, rows: Flags, doubt: str) -> None:
        warn(str(self.table.error(self.columns, rows, doubt)))


def review_places(*sets: Places | Floats) -> None:
    """Warn of slips in one set of places, or in the two between which distances are measured.

    A set may also be one fixed point, as an array of one row.
    """
    if not is_collecting():
        return
    tables = [each for each in sets if isinstance(each, Places)]
    for each in tables:
        if each.at_zero.any():
            each.warn(
                each.at_zero,
                "latitude and longitude are both 0, a point in the Atlantic, and distances are "
                "measured from there. If the place is unknown, leave the cells blank.",
            )
    tables = [each for each in tables if len(each.points)]
    has_slip = [_warn_of_slip(each) for each in tables]
    if not tables or any(has_slip) or (len(sets) == 2 and _warn_of_gap(tables[0], *sets)):
        return
    for each in tables:
        if (is_remote := places.remote(each.points)).any():
            each.warn(
                each.rows_at(is_remote),
                "these coordinates are over 5,000 km from all the others in the table, as when a "
                "geocoder finds a town of the same name abroad. If they are wrong, correct them. "
                "If the places are truly so far away, nothing needs to change.",
            )


def _warn_of_slip(found: Places) -> bool:
    """Warn of a slip that one table shows by itself, and return whether there is one."""
    points, every_point = found.points, np.ones(len(found.points), dtype=bool)
    if places.are_radians(points):
        found.warn(
            found.rows_at(every_point),
            "the coordinates are so small that they seem to be radians. They are read as degrees, "
            "which puts every place in the sea off West Africa. If they are radians, multiply "
            "them by 180 / pi.",
        )
    elif stray := places.misplaced(points):
        found.warn(
            found.rows_at(stray[0]),
            "these places are far from the table's others, and would lie among them if "
            f"{_SLIPS[stray[1]]}. Correct these rows or, if they are right, the others. If the "
            "places are truly so far apart, nothing needs to change.",
        )
    elif places.are_polar(points):
        found.warn(
            found.rows_at(every_point),
            "most of these places are in the Arctic or the Antarctic, so latitude and longitude "
            "seem to hold each other's values. If they do, exchange them.",
        )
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
        f"{subject.table.source}, column {subject.columns!r}, and {name}: the two sets of places "
        f"lie apart, and would lie together if, in some or all rows of one, {_SLIPS[slip]}. See "
        "which set is wrong, and correct it. South and west are negative."
    )
    return True
