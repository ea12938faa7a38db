"""Slopes of simulated residuals, from pairs of points that move every coordinate at once.

Simulated residuals are step functions, so their slopes come from long steps and many draws. With
one coordinate moved at a time, each draw informs one slope. Here each pair of points lies at plus
and minus a signed sum of all the steps, and the differences between the two are regressed on the
moves, so that every draw informs every slope. The signs are the rows of a Hadamard matrix, whose
columns are orthogonal. Curvature of even order cancels within a pair, and what the regression
leaves unexplained measures the noise.

The steps lie along the eigenvectors of J'J, and each moves the residuals by about the same amount.
With equal steps along the axes, a direction that the data pin down weakly would be the small
difference of large, noisy columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import eigh, hadamard

from medmatch_dist.arrays import Floats
from medmatch_dist.optimize.problem import Box, Geometry
from medmatch_dist.stats.sandwich import noise_shares

Differences = Callable[[Floats, Floats], Floats]
"""Takes the points ahead and those behind, and returns a row of differences for each pair."""

_LONGEST = 1.5  # the most that all the steps together measure, in units of the geometry's reach
_SPARE_PAIRS = 4  # beyond one for each coordinate, so that the noise can be measured
_LEAST_INFORMATION = 0.1  # the share of J'J that is believed, however large the noise


@dataclass(frozen=True, eq=False)
class Slopes:
    """An estimate of a Jacobian J.

    Attributes:
        jacobian: (residuals, coordinates).
        noise: (coordinates, coordinates), the part of J'J that simulation error is expected to be.
    """

    jacobian: Floats
    noise: Floats

    @classmethod
    def regressed(cls, moves: Floats, differences: Floats) -> Self:
        """Least squares of `differences` on `moves`. Pairs may differ in how noisy they are."""
        sizes = np.linalg.norm(moves, axis=0)
        influence = np.linalg.pinv(moves / sizes) / sizes[:, None]
        slopes = influence @ differences
        leverage = np.sum(moves * influence.T, axis=1)
        squares = np.sum((differences - moves @ slopes) ** 2, axis=1)
        return cls(slopes.T, influence * (squares / np.maximum(1 - leverage, 1e-6)) @ influence.T)

    @cached_property
    def _decomposition(self) -> tuple[Floats, Floats]:
        return noise_shares(self.jacobian, self.noise)

    @property
    def shares(self) -> Floats:
        """The share of J'J that is noise, in each of the `directions`."""
        return self._decomposition[0]

    @property
    def directions(self) -> Floats:
        """Moves, one in each row, that change the residuals by orthonormal vectors."""
        return self._decomposition[1].T

    @property
    def information(self) -> Floats:
        """J'J less its noise, which would otherwise shorten the next steps and so feed itself."""
        axes = np.linalg.inv(self.directions)
        return axes * np.maximum(1 - self.shares, _LEAST_INFORMATION) @ axes.T

    def differs(self, other: Self, steps: Floats, tolerance: float) -> bool:
        """Whether the `other` slopes are flatter or steeper along any of the `steps`.

        The change must be over `tolerance`, as a share of the slope, and beyond chance.
        """
        own, theirs = steps @ self.jacobian.T, steps @ other.jacobian.T
        own_noise, noise = (np.sum(steps @ each.noise * steps, axis=1) for each in (self, other))
        size = np.maximum(np.sum(own**2, axis=1) - own_noise, 0)
        change = np.abs(np.sum(own * theirs, axis=1) - size)
        chance = 3.5 * np.sqrt((size + own_noise) * (noise + 2 * own_noise) / own.shape[1])
        return bool((change > np.maximum(tolerance * size, chance)).any())


def fewest_pairs(coordinates: int) -> int:
    """The size of the smallest Hadamard matrix that serves so many coordinates."""
    return max(16, 1 << (coordinates + _SPARE_PAIRS - 1).bit_length())


def usual_signal(residuals: int) -> float:
    """How far all the steps together should move so many residuals, each with a variance near 1.

    Noise grows with their number. At this length it is about a third of the information from the
    fewest pairs, and longer steps would mostly add the error that curvature brings.
    """
    return 0.7 * float(np.sqrt(residuals))


def choose_steps(geometry: Geometry, information: Floats | None, signal: float) -> Floats:
    """Return a step in each row. Their signed sums should move the residuals by about `signal`.

    `information` is J'J from a point nearby, if there is one. The steps in weak directions are
    shorter than `signal` asks for, so that none is longer than the geometry's reach.
    """
    count = len(geometry.metric)
    if information is None:
        # Any conjugate directions will do. A fixed set keeps rounding error from choosing them.
        strengths, directions = np.zeros(count), np.linalg.inv(np.linalg.cholesky(geometry.metric))
    else:
        strengths, vectors = eigh(information, geometry.metric)
        largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(count)]
        directions = (vectors * np.sign(largest)).T
    reach = geometry.reach
    while True:
        lengths = (np.maximum(strengths, 0) * count / signal**2 + reach**-2) ** -0.5
        if np.linalg.norm(lengths) <= _LONGEST * geometry.reach:
            return lengths[:, None] * directions
        reach *= 0.9


def paired_points(
    point: Floats, steps: Floats, box: Box, pairs: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return the points ahead and behind, of at least so many pairs.

    A pair that would cross a bound is shifted inside. If it were cut short, the slope of a
    coordinate at its bound would be mostly noise, and a search could not leave that bound.
    """
    count = len(steps)
    matrix = hadamard(fewest_pairs(count))
    signs = [
        matrix[:, rng.permutation(len(matrix))[:count]] * rng.choice([-1, 1], count)
        for _ in range(max(1, -(-pairs // len(matrix))))
    ]
    moves = np.vstack(signs) @ steps
    half = np.minimum(np.abs(moves), (box.upper - box.lower) / 2)
    centres = np.clip(point, box.lower + half, box.upper - half)
    return box.clip(centres + moves), box.clip(centres - moves)


def measure_slopes(
    differences: Differences,
    point: Floats,
    steps: Floats,
    box: Box,
    pairs: int,
    rng: np.random.Generator,
) -> Slopes:
    """Return the slopes at `point`, from one call of `differences`."""
    ahead, behind = paired_points(point, steps, box, pairs, rng)
    return Slopes.regressed(ahead - behind, differences(ahead, behind))
