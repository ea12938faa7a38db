"""The function ``distance(latitude, longitude, latitude, longitude)`` of formulas."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.checks.places import EARTH_RADIUS
from medmatch_dist.data.table import Table
from medmatch_dist.data.table.places import Places, review_places
from medmatch_dist.errors import InputError

_LATITUDE = re.compile(r"(?<![a-z])lat(itude?)?(?![a-z])", re.IGNORECASE)
_LONGITUDE = re.compile(r"(?<![a-z])(lng|lon(g(itude?)?)?)(?![a-z])", re.IGNORECASE)


class Coordinate(NamedTuple):
    """An argument of distance() that has a value for each row of one table."""

    table: Table
    columns: Sequence[str]
    degrees: Floats


def great_circle(
    latitude: Floats, longitude: Floats, other_latitude: Floats, other_longitude: Floats
) -> Floats:
    """Return kilometres between points given in degrees, by the haversine formula."""
    north, east = np.radians(other_latitude - latitude), np.radians(other_longitude - longitude)
    cosines = np.cos(np.radians(latitude)) * np.cos(np.radians(other_latitude))
    haversine = np.sin(north / 2) ** 2 + cosines * np.sin(east / 2) ** 2
    return 2 * EARTH_RADIUS * np.arcsin(np.sqrt(np.clip(haversine, 0, 1)))


def coordinate_problem(degrees: Floats, position: int) -> tuple[Flags, str] | None:
    """Return the values that cannot be this argument of distance(), with a message, if any."""
    name, limit = ("longitude", 360) if position % 2 else ("latitude", 90)
    wrong = np.abs(degrees) > limit
    if not wrong.any():
        return None
    return wrong, (
        f"{degrees[wrong][0]:g} is no {name}. Give degrees from -{limit} to {limit}, in the order "
        "distance(latitude, longitude, latitude, longitude)."
    )


def refuse_exchanged_names(arguments: Sequence[str], where: str) -> None:
    """Refuse a point whose two arguments, as they are written, name its longitude first."""
    for first, second in arguments[:2], arguments[2:]:
        if _LONGITUDE.search(first) and _LATITUDE.search(second):
            raise InputError(
                f"{where}, {first} comes before {second}. Each point's latitude comes first: "
                "distance(latitude, longitude, latitude, longitude). Exchange the two, or rename "
                "the columns if they are misnamed."
            )


def check_coordinates(arguments: Sequence[Coordinate | float | None]) -> None:
    """Refuse the four arguments of distance() if they are not degrees, and warn of likely slips.

    An argument is None if it reads several tables, and so cannot be checked by itself.
    """
    for position, each in enumerate(arguments):
        if isinstance(each, Coordinate) and (problem := coordinate_problem(each.degrees, position)):
            raise each.table.error(", ".join(each.columns), *problem)
    sets: list[Places | Floats] = []
    for point in arguments[:2], arguments[2:]:
        match point:
            case [Coordinate() as north, Coordinate() as east] if north.table is east.table:
                columns = ", ".join([*north.columns, *east.columns])
                sets.append(Places(north.table, columns, north.degrees, east.degrees))
            case [float(), float()]:
                sets.append(np.array([point]))
    review_places(*sets)
