"""The exponential of every pair's utility, in a loop that the compiler can turn into vectors.

Without AVX-512, NumPy takes exponentials of float64 one at a time, which was an eighth of a fit.
Here exp(x) = 2^k exp(r), where k is the nearest whole number to x / log(2). Then r is so small that
fourteen terms of the power series give exp(r) to rounding error.
"""

import math

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.runtime.jit import kernel

_ROUNDER = 1.5 * 2.0**52  # adding this rounds to a whole number, and leaves it in the lowest bits
# log(2) in two parts, of which the first has so few bits that k times it is exact.
_LOG_2, _REST_OF_LOG_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_SERIES = tuple(1 / math.factorial(power) for power in range(13, -1, -1))


@kernel
def odds(utility: Floats, available: Flags, greatest: float) -> None:
    """Replace each utility by its exponential, or by 0 if its pair is not `available`.

    Both are vectors. A utility is first limited to plus or minus `greatest`, which is below 700.
    """
    for pair in range(len(utility)):
        x = utility[pair]
        x = greatest if x > greatest else -greatest if x < -greatest else x
        rounded = x * (1 / math.log(2)) + _ROUNDER
        k = rounded - _ROUNDER
        r, total = x - k * _LOG_2 - k * _REST_OF_LOG_2, 0.0
        for power in range(len(_SERIES)):
            total = total * r + _SERIES[power]
        two_to_k = np.int64((np.float64(rounded).view(np.int64) + 1023) << 52).view(np.float64)
        utility[pair] = total * two_to_k if available[pair] else 0.0
