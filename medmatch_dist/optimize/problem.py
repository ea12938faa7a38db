"""What the optimizers take and give."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats

Objective = Callable[[Floats], Floats]
"""(points, dimensions) to (points,)."""

Residuals = Callable[[Floats], Floats]
"""(points, dimensions) to (points, residuals). The objective is their sum of squares."""


class Box(NamedTuple):
    """Bounds on each coordinate."""

    lower: Floats
    upper: Floats

    def clip(self, points: Floats) -> Floats:
        return np.clip(points, self.lower, self.upper)


class Minimum(NamedTuple):
    """The best point found. `converged` is false if the method stopped while still improving."""

    point: Floats
    value: float
    converged: bool
