"""The function ``distance(latitude, longitude, latitude, longitude)`` of formulas."""

import numpy as np

from medmatch_dist.arrays import Flags, Floats

EARTH_RADIUS = 6371.0088  # km, the mean radius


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
