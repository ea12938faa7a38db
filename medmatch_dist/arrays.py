"""Array type aliases, and the count of a match's residents by program."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]
Labels = NDArray[np.object_]


def seats_taken(match: Ints, programs: int) -> Ints:
    """Count each program's residents, from each resident's program or -1 if she is unmatched."""
    return np.bincount(match[match >= 0], minlength=programs)
