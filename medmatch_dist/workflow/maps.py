"""Finding the latitude and longitude of a table's rows, for an analysis that draws a map."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats
from medmatch_dist.data.checks.collector import collected_warnings, warn_again
from medmatch_dist.data.table import Table
from medmatch_dist.data.table.places import Places, review_places
from medmatch_dist.errors import InputError
from medmatch_dist.workflow.analysis import Analysis

_USUAL_NAMES = {"latitude": ("latitude", "lat"), "longitude": ("longitude", "lon", "lng", "long")}
_LIMITS = {"latitude": 90, "longitude": 360}


class Coordinates(NamedTuple):
    """Where a table's rows lie.

    Attributes:
        points: ``latitude`` and ``longitude`` for each row, with NaN in both if either is missing.
            It is None if there is to be no map.
        notes: What the user should know about rows that are left out, or about a missing map.
    """

    points: pd.DataFrame | None
    notes: list[str]


class WithMap(Analysis):
    """An analysis that also draws a map, if its table has a latitude and a longitude."""

    latitude: str | None = Field(
        default=None,
        description="The column that holds the latitude in degrees, for a map. Without this key "
        "it is a column called `latitude` or `lat`. If there is none, no map is drawn.",
    )
    longitude: str | None = Field(
        default=None,
        description="The column that holds the longitude in degrees, for a map. Without this key "
        "it is a column called `longitude`, `lon`, `lng` or `long`.",
    )

    def coordinates(self, table: Table) -> Coordinates:
        """Read the columns that the keys name or, failing that, columns with the usual names.

        A fault in a column that the user named is an error or a warning. One in a column that was
        only found by its name is a note, because the user may not want a map at all.
        """
        table, given = table.fresh(), {"latitude": self.latitude, "longitude": self.longitude}
        columns = {
            key: name or next((usual for usual in _USUAL_NAMES[key] if usual in table), "")
            for key, name in given.items()
        }
        is_asked_for = any(given.values())
        if lacking := [key for key, name in columns.items() if not name]:
            if is_asked_for:
                raise InputError(f"A map needs analysis.{lacking[0]} too. Name its column.")
            return Coordinates(None, [])
        try:
            # A longitude of -99 is no code for a missing value, so the usual doubts are dropped.
            with collected_warnings():
                points = pd.DataFrame({k: _degrees(table, name, k) for k, name in columns.items()})
        except InputError as error:
            if is_asked_for:
                raise
            return Coordinates(None, [f"There is no map. {error}"])
        # A geocoder that fails often answers (0, 0), which is in the Atlantic.
        unknown = points.isna().any(axis=1) | points.eq(0).all(axis=1)
        if unknown.all():
            return Coordinates(None, [f"There is no map: no row of {table.source} has a place."])
        note = (
            f"The map leaves out {unknown.sum():,} rows of {table.source}, whose latitude or "
            "longitude is missing, or where both are 0."
        )
        points, notes = points.mask(unknown), [note] if unknown.any() else []
        with collected_warnings() as found:
            review_places(Places(table, ", ".join(columns.values()), *points.to_numpy().T))
        if is_asked_for:
            warn_again(found)
        return Coordinates(points, notes if is_asked_for else notes + found.texts)


def _degrees(table: Table, column: str, key: str) -> Floats:
    degrees, limit = table.numbers_or_nan(column), _LIMITS[key]
    if (wrong := np.abs(degrees) > limit).any():
        problem = f"not a {key}. Give degrees from -{limit} to {limit}, or set analysis.{key}."
        raise table.error(column, wrong, problem)
    return degrees
