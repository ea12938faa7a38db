"""The estimator of the misspecification study: two moments, two parameters, and a grid.

Human capital is alpha * x[i] + epsilon[i], and utility is beta * z[j] + xi[j]. With no tastes, the
best residents fill the best program, and so on down. The two sides' rankings are independent, so
the expected sorting moment is

    the sum over ranks r of E[total x at the r-th program] * E[z of the r-th program] / residents

The first expectation depends only on alpha, and the second only on beta. Each is therefore
simulated once for each value of its own parameter, and not for every pair of values.
"""

from functools import cache
from typing import Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.model.assignment.ranking_kernel import rank_residents

GRID = np.arange(201) / 100  # the values of both alpha (rows) and beta (columns)
_COARSE = 10  # the first pass tries every tenth alpha


class GridEstimator:
    """Estimates alpha and beta from a match between given residents and programs.

    Args:
        x: (residents,), their trait.
        z: (programs,), their trait.
        seats: The capacity of every program.
        epsilon: (draws, residents), the draws of epsilon behind the predicted moments.
        xi: (draws, programs), the draws of xi.
    """

    def __init__(self, x: Floats, z: Floats, seats: int, epsilon: Floats, xi: Floats) -> None:
        self._x, self._z, self._seats, self._unobserved = x, z, seats, (epsilon, xi)
        self._residents, self._programs = cache(self._resident_side), cache(self._program_side)

    def of_residents(self, kept: Flags) -> Self:
        """Return the estimator for the same programs and only the `kept` residents."""
        epsilon, xi = self._unobserved
        fewer = type(self)(self._x[kept], self._z, self._seats, epsilon.compress(kept, 1), xi)
        fewer._programs = self._programs
        return fewer

    def estimate(self, match: Ints) -> tuple[float, float]:
        """Return the alpha and beta on the grid whose moments are nearest to those of `match`.

        Every tenth alpha is tried, and then all that lie near the best of those. Given alpha the
        within moment is fixed, and beta only has to match the sorting. Residents whose match is -1
        are left out of the observed moments, but not of the predictions.
        """
        x, match = self._x[match >= 0], match[match >= 0]
        totals, sizes = np.bincount(match, x), np.maximum(np.bincount(match), 1)
        within = (np.sum(x**2) - np.sum(totals**2 / sizes)) / len(match)
        observed = float(np.mean(x * self._z[match])), float(within)
        rough = self.nearest(observed, range(0, len(GRID), _COARSE))[0]
        near = range(max(rough - _COARSE + 1, 0), min(rough + _COARSE, len(GRID)))
        alpha, beta = self.nearest(observed, near)
        return GRID[alpha], GRID[beta]

    def nearest(self, observed: tuple[float, float], rows: range) -> tuple[int, int]:
        """Return the row, among `rows`, and column whose moments are nearest to `observed`."""
        distances = [
            (sorting - observed[0]) ** 2 + (within - observed[1]) ** 2
            for sorting, within in map(self.predicted, rows)
        ]
        row, column = np.unravel_index(np.argmin(distances), (len(rows), len(GRID)))
        return rows[row], int(column)

    def predicted(self, row: int) -> tuple[Floats, float]:
        """Return the sorting moment for every beta, and the within moment, at one row's alpha."""
        totals, within = self._residents(row)
        return np.sum(self._programs()[:, : len(totals)] * totals, axis=1) / len(self._x), within

    def _resident_side(self, row: int) -> tuple[Floats, float]:
        """Return the expected total of x at the program of each rank, and the within moment."""
        x = self._x
        ranking = rank_residents(x[None], GRID[row : row + 1], np.ones(len(x)), self._unobserved[0])
        starts = np.arange(0, len(x), self._seats)
        totals, sizes = np.add.reduceat(x[ranking], starts, axis=1), np.diff(starts, append=len(x))
        between = np.mean(np.sum(totals**2 / sizes, axis=1))
        return totals.mean(axis=0), (np.sum(x**2) - between) / len(x)

    def _program_side(self) -> Floats:
        """Return (grid, programs): for each beta, the expected z of the program of each rank."""
        z, xi = self._z, self._unobserved[1]
        return np.array([z[np.argsort(-(beta * z + xi), axis=1)].mean(axis=0) for beta in GRID])
