"""The coordinate of a standard deviation, in searches and in sampling distributions.

A standard deviation s enters as sqrt(s^2 + KNEE^2) - KNEE. Near zero the data respond to the
variance, so with s itself zero would be a stationary point that traps a search.
"""

import numpy as np

from medmatch_dist.arrays import Floats

KNEE = 0.2  # below this, the coordinate follows the variance


def decoded_sd(coordinate: Floats) -> Floats:
    """The standard deviation that a coordinate stands for."""
    inside = np.maximum(coordinate, 0)
    return np.sqrt(inside * (inside + 2 * KNEE))
