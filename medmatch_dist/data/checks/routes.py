"""Recognising what a routing program writes where it finds no route: 0, -1 or a huge number.

A zero can be true, and not every column of pairs is a distance. Both are judged by detours. Two
origins and two destinations have four trips between them, and no trip is longer than the other
three together. So each detour gives a trip a least length. In a column of distances those follow
the lengths themselves, and a zero is false if it is far below its least length.
"""

import re
from functools import cached_property

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints

_FEWEST_LENGTHS, _FEWEST_TRIPS = 4, 50
_SAMPLED_TRIPS, _DETOURS, _DETOURS_IN_ALL = 300, 200, 1_000_000
_SLACK = 1.2  # real trips can be somewhat longer than a detour, as timetables and ferries vary
_TRAVEL = re.compile(
    r"dist|travel|driv|duration|time|minut|hour|mile|metre|meter|km", re.IGNORECASE
)


class Trips:
    """A column with a value for each origin and destination, which are given as codes.

    Args:
        name: The column's name, which helps if there are too few detours to judge it by.
        is_same_place: Flags the trips within a location, as far as the table shows them.
    """

    def __init__(
        self, origins: Ints, destinations: Ints, values: Floats, name: str, is_same_place: Flags
    ) -> None:
        self._origins, self._destinations, self._values = origins, destinations, values
        self._is_same_place, self._zeros = is_same_place, (values == 0) & ~is_same_place
        self._is_named = bool(_TRAVEL.search(name))
        self._huge = np.zeros(len(values), dtype=bool)
        self._rng = np.random.default_rng(0)

    def without_route(self) -> Flags:
        """Flag the rows that seem to hold a code for no route."""
        values, zeros = self._values, self._zeros.copy()
        levels, counts = np.unique(values, return_counts=True)
        if np.count_nonzero(levels < 0) > 1 or np.count_nonzero(levels > 0) < _FEWEST_LENGTHS:
            return self._huge
        least_huge, is_sure = _huge_from(levels[levels > 0], counts[levels > 0])
        self._huge = values >= least_huge
        if 3 * zeros.sum() > len(values):  # a covariate that many pairs lack, such as a toll
            zeros[:] = False
        doubtful = zeros | (values < 0) | (self._huge & (not is_sure))
        if not doubtful.any() or (allowance := self._allowance()) is None:
            return self._huge & is_sure
        # Where it takes time to stay in one place, it takes time to reach any other.
        if not (self._is_same_place.any() and values[self._is_same_place].all()):
            rows = self._by_origin[zeros[self._by_origin]]
            zeros[rows] = self._least_lengths(rows) > allowance
        return zeros | (values < 0) | self._huge

    def _allowance(self) -> float | None:
        """Return by how much a true length may fall short, or None if these are not distances."""
        values = self._values
        rows = self._by_origin[((values > 0) & ~self._huge)[self._by_origin]]
        if len(rows) > _SAMPLED_TRIPS:
            rows = self._rng.choice(rows, _SAMPLED_TRIPS, replace=False)
        least = self._least_lengths(rows, past_zeros=False)
        lengths, least = values[rows][np.isfinite(least)], least[np.isfinite(least)]
        can_tell = len(lengths) >= _FEWEST_TRIPS and np.ptp(least) and np.ptp(lengths)
        is_distance = can_tell and np.corrcoef(least, lengths)[0, 1] >= 0.6
        if not is_distance and not (self._is_named and len(lengths) < 3 * _FEWEST_TRIPS):
            return None
        rounding = np.diff(np.unique(values[rows])).min(initial=np.median(values[rows]))
        shortfall = (least - lengths).max(initial=0)
        return float(max(np.median(values[rows]) / 3, 1.5 * rounding, 2 * shortfall))

    def _least_lengths(self, rows: Ints, past_zeros: bool = True) -> Floats:
        """Return the least length of each of these trips, by random detours, or minus infinity.

        A detour over a doubtful zero is used only for a trip that has no other, as from an island,
        and only if `past_zeros`.
        """
        count = int(np.clip(_DETOURS_IN_ALL // max(len(rows), 1), 4, _DETOURS))
        onward = self._sharing(self._origins, self._by_origin, rows, count)
        inward = self._sharing(self._destinations, self._by_destination, rows, count)
        keys = self._key(self._origins, self._destinations)[self._by_origin]
        wanted = self._key(self._origins[inward], self._destinations[onward])
        found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
        legs = np.stack([onward, inward, self._by_origin[found]])
        lengths = np.where(self._huge, -1.0, self._values)[legs]
        longest, shortest = lengths.max(axis=0), lengths.min(axis=0)
        is_detour = (keys[found] == wanted) & (legs != rows[:, None]).all(axis=0) & (shortest >= 0)
        least = np.where(is_detour, longest / _SLACK - (lengths.sum(axis=0) - longest), -np.inf)
        sure = np.where(self._zeros[legs].any(axis=0), -np.inf, least).max(axis=1)
        return np.where(np.isinf(sure) & past_zeros, least.max(axis=1), sure)

    def _sharing(self, ends: Ints, order: Ints, rows: Ints, count: int) -> Ints:
        """Draw, for each of the `rows`, `count` rows that have the same origin or destination."""
        sizes = np.bincount(ends)
        first, size = (np.cumsum(sizes) - sizes)[ends[rows], None], sizes[ends[rows], None]
        return order[first + self._rng.integers(size, size=(len(rows), count))]

    @cached_property
    def _by_origin(self) -> Ints:
        """The rows in the order of their codes, so that their order in the file does not matter."""
        return np.argsort(self._key(self._origins, self._destinations))

    @cached_property
    def _by_destination(self) -> Ints:
        return np.argsort(self._key(self._destinations, self._origins))

    @staticmethod
    def _key(first: Ints, second: Ints) -> Ints:
        return (first.astype(np.int64) << 32) + second


def _huge_from(levels: Floats, counts: Ints) -> tuple[float, bool]:
    """Return the least of the sorted `levels` that are huge, and whether that is beyond doubt.

    The trips to a remote place differ from each other, while a code is the same in every row.
    """
    first = max(len(levels) // 2, _FEWEST_LENGTHS - 1)
    steps = np.diff(np.log10(levels[first - 1 :]))
    if (steps > 3).any():
        return float(levels[first + np.argmax(steps > 3)]), True
    if steps[-1] > 2 or (steps[-1] > np.log10(3) and counts[-1] > 2):
        return float(levels[-1]), bool(steps[-1] > 2)
    return np.inf, False
