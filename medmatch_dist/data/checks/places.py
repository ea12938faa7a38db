"""Recognising latitudes and longitudes that are not where they should be.

Distance alone shows nothing, since Hawaii and a birthplace abroad are far away too. A slip is known
by its repair: with the other sign, say, the distant places lie right among the rest. Each function
takes distinct *points*, which are rows of a latitude and a longitude in degrees.
"""

from collections.abc import Callable
from typing import Literal

import numpy as np
from scipy.spatial import KDTree

from medmatch_dist.arrays import Flags, Floats

EARTH_RADIUS = 6371.0088  # km, the mean radius

Slip = Literal["longitude", "latitude", "both", "exchanged", "radians"]
"""The sign of one coordinate or of both, the two in each other's place, or the wrong unit."""

_SIGNS: dict[Slip, tuple[int, int]] = {"longitude": (1, -1), "latitude": (-1, 1), "both": (-1, -1)}
_REPAIRS: dict[Slip, Callable[[Floats], Floats]] = {
    "longitude": lambda points: points * _SIGNS["longitude"],
    "latitude": lambda points: points * _SIGNS["latitude"],
    "both": lambda points: -points,
    "exchanged": lambda points: points[:, ::-1],
    "radians": np.degrees,
}
_SAMPLE = 200


def are_radians(points: Floats) -> bool:
    """Whether all lie in the range of radians. In degrees, that is open sea off West Africa."""
    return bool((np.abs(points) <= (np.pi / 2, 2 * np.pi)).all())


def are_polar(points: Floats) -> bool:
    """Whether most lie where hardly anyone lives, and would not with their two values exchanged."""
    is_polar = (points < -60) | (points > 72)
    return bool(len(points) > 2 and np.mean(is_polar[:, 0] & ~is_polar[:, 1]) > 0.5)


def misplaced(points: Floats) -> tuple[Flags, Slip] | None:
    """Flag the distant points that one repair would put among the rest, and name the slip."""
    if len(points) < 4:
        return None
    centre, radius = _centre(points)
    distance = _to_nearest(points, centre)
    is_far = distance > max(1500, 3 * radius)
    if not is_far.any():
        return None
    best: tuple[Flags, Slip] | None = None  # a later repair must do far better than an earlier
    least = np.inf
    for slip, repair in _REPAIRS.items():
        repaired = repair(points)
        rows = is_far & _are_possible(repaired) & (_to_nearest(repaired, centre) < distance / 3)
        if not rows.any():
            continue
        # A place near the equator or Greenwich moves less, and is found once the slip is known.
        likely = rows | (is_far & (_to_nearest(repaired, centre) < distance / 1.5))
        rest = points[~likely]
        before, after = _to_nearest(points, rest), _to_nearest(repaired, rest)
        fits = (after < max(150, 2 * _spacing(rest))) & (before > 5 * after)
        # Among many birthplaces abroad, a few lie opposite the country by chance.
        if fits[rows].mean() >= 2 / 3 and 3 * after[rows].mean() < least:
            best, least = (rows | (likely & fits), slip), after[rows].mean()
    return best


def remote(points: Floats) -> Flags:
    """Flag the points that are over 5,000 km from all the rest, if they are only a few."""
    centre, radius = _centre(points)
    rows = _to_nearest(points, centre) > max(5000, 3 * radius)
    if rows.any():
        rows[rows] = _to_nearest(points[rows], points[~rows]) > 5000
    return rows & (rows.sum() <= min(10, len(points) / 8))


def slip_between(points: Floats, others: Floats) -> Slip | None:
    """Name the slip that `points` seem to have as a whole, going by the `others`.

    The slip is made in the others too, since a sign that is lost in a country on both sides of the
    equator or of Greenwich cannot be put back. The two sets must then lie far closer together.
    """
    points, others = (np.where(each > 180, each - 360, each) for each in (points, others))
    slipped: dict[Slip, Floats] = {
        slip: np.where(np.less(signs, 0), np.abs(others), others)
        for slip, signs in _SIGNS.items()
        if (points[:, np.less(signs, 0)] >= 0).all()
    }
    slipped["exchanged"] = others[:, ::-1]
    before, best, least = _gaps(points, others), None, np.inf
    for slip, moved in slipped.items():
        if not _are_possible(moved).all():
            continue
        after = _gaps(points, moved)
        reach = max(100, *map(_spacing, (points, others)))
        is_closer = (before > 25) & (before > 5 * after) & (after < reach)
        if is_closer.any() and (after <= before + 25).all() and after.sum() < least:
            best, least = slip, after.sum()
    return best


def _gaps(points: Floats, others: Floats) -> Floats:
    """Return the mean distance from each set's points to the nearest of the other set."""
    return np.array([_to_nearest(points, others).mean(), _to_nearest(others, points).mean()])


def _centre(points: Floats) -> tuple[Floats, float]:
    """Return the point that has two fifths of all nearest to it, and the distance they are in."""
    sample = points[:: -(-len(points) // _SAMPLE)]
    vectors = _vectors(sample)
    chords = np.linalg.norm(vectors[:, None] - vectors, axis=2)
    radii = np.quantile(_kilometres(chords), 0.4, axis=1)
    return sample[[radii.argmin()]], float(radii.min())


def _spacing(points: Floats) -> float:
    """Return the distance within which three quarters of the points have a neighbour."""
    if len(points) < 2:
        return 0.0
    vectors = _vectors(points)
    return float(np.quantile(_kilometres(KDTree(vectors).query(vectors, [2])[0]), 0.75))


def _to_nearest(points: Floats, others: Floats) -> Floats:
    return _kilometres(KDTree(_vectors(others)).query(_vectors(points))[0])


def _are_possible(points: Floats) -> Flags:
    return np.logical_and(np.abs(points[:, 0]) <= 90, np.abs(points[:, 1]) <= 360)


def _vectors(points: Floats) -> Floats:
    north, east = np.radians(points).T
    return np.column_stack(
        [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    )


def _kilometres(chords: Floats) -> Floats:
    return 2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1))
