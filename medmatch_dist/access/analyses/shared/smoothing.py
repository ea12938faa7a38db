"""Bins, densities and smoothed curves, for figures that would otherwise be a cloud of points."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints, Labels

_SAME_VALUE = 1e-10  # a relative difference that may be only rounding
_STEPS_PER_SD = 10


def equal_bins(values: Floats, patients: Floats, count: int) -> Ints:
    """Each type's bin, by the rank of its middle patient. Types with one value stay together."""
    order = np.argsort(values)
    is_new = np.diff(values[order], prepend=-np.inf) > _SAME_VALUE * np.abs(values[order])
    level = (np.cumsum(is_new) - 1)[np.argsort(order)]
    size = np.bincount(level, patients)
    middle = (np.cumsum(size) - size / 2) / size.sum()
    return (middle * count).astype(np.int64)[level]


def densities(
    values: Floats, ids: Labels, groups: Mapping[str, Flags], bandwidth: float | None
) -> pd.DataFrame:
    """Gaussian kernel densities of a value of physician-years, for each group on one grid.

    The default bandwidth is Silverman's, 1.06 s / n^0.2, with the standard deviation and the number
    of physicians of all groups together. The column ``physicians`` counts the distinct `ids` within
    a bandwidth of each point. The grid is laid out from the mean, so that its steps do not show
    where the smallest and the largest values lie. The values must not all be equal.
    """
    mean, spread = values.mean(), values.std(ddof=1)
    width = bandwidth or 1.06 * spread / len(set(ids)) ** 0.2
    step = max(spread, width) / _STEPS_PER_SD
    first = math.floor((values.min() - 3 * width - mean) / step)
    last = math.ceil((values.max() + 3 * width - mean) / step)
    grid, parts = mean + step * np.arange(first, last + 1), []
    for name, members in groups.items():
        gaps = (grid[:, None] - values[members]) / width
        density = np.exp(-(gaps**2) / 2).mean(axis=1) / (width * math.sqrt(2 * math.pi))
        near = [len(set(ids[members][np.abs(row) <= 1])) for row in gaps]
        parts.append(
            pd.DataFrame({"group": name, "value": grid, "density": density, "physicians": near})
        )
    return pd.concat(parts, ignore_index=True)


def local_linear(x: Floats, grid: Floats, span: float) -> Floats:
    """The weights of Cleveland's local linear regression, as (grid, x).

    Their product with the outcomes is the curve. At each value of x a line is fitted to the nearest
    `span` of the data, with tricube weights. The fits are joined by straight lines, because a line
    fitted in a gap between the data can run far outside their range.
    """
    neighbours, knots = min(len(x), max(3, int(span * len(x) + 1e-10))), np.unique(x)
    weights = np.zeros((len(knots), len(x)))
    for row, knot in zip(weights, knots, strict=True):
        gaps = np.abs(x - knot)
        radius = np.sort(gaps)[neighbours - 1]
        kernel = np.clip(1 - (gaps / radius) ** 3, 0, None) ** 3 if radius else 1.0 * (gaps == 0)
        row[:] = kernel = kernel / kernel.sum()
        centred = x - kernel @ x
        if (variance := kernel @ centred**2) > _SAME_VALUE * radius**2 > 0:
            row += kernel * centred * (knot - kernel @ x) / variance
    return np.column_stack([np.interp(grid, knots, column) for column in weights.T])
