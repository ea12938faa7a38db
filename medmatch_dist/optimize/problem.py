"""The types that the optimizers take and return."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats

Objective = Callable[[Floats], Floats]
"""Takes an array with a point in each row, and returns each point's value."""

Residuals = Callable[[Floats], Floats]
"""Takes a point in each row, and returns rows of residuals, whose sum of squares is minimised."""


class Box(NamedTuple):
    """Bounds on each coordinate."""

    lower: Floats
    upper: Floats

    def clip(self, points: Floats) -> Floats:
        return np.clip(points, self.lower, self.upper)

    def room(self, point: Floats) -> Floats:
        """Each coordinate's distance from its nearer bound."""
        return np.minimum(point - self.lower, self.upper - point)


class Geometry(NamedTuple):
    """The bounds of a search, and the way in which it measures the length of a step.

    Attributes:
        metric: A positive definite matrix M. A move d has length sqrt(d' M d).
        reach: The length of the longest step over which the residuals are still roughly linear.
    """

    box: Box
    metric: Floats
    reach: float


class Minimum(NamedTuple):
    """The best point found. `converged` is false if the method stopped while still improving."""

    point: Floats
    value: float
    converged: bool
