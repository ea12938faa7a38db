"""What a market's quantity and indicators show of its errors.

The errors are standardised and independent: demand's, supply's, and that of the indicators taken as
one measurement of excess demand. If the two sides' errors are correlated, the first two are the
independent ones that are most like them. All are linear in the two gaps of `density.py`.
"""

from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.shortage.likelihood.density import Regimes


class Errors(NamedTuple):
    """The last axis runs over markets. A model without indicators has two errors.

    Attributes:
        means: (errors, markets), given the market's data.
        shown: (errors, errors, markets), the identity less their covariance given those data.
        with_excess: (errors, markets), their covariances with excess demand, given those data, over
            its standard deviation.
    """

    means: Floats
    shown: Floats
    with_excess: Floats


def market_errors(
    found: Regimes,
    gap_mean: Floats,
    sd: Floats,
    linear: Floats,
    quadratic: Floats,
    correlation: float,
) -> Errors:
    """The arguments after the first are those that `regimes` was given."""
    gaps = found.probability * found.expected_gap
    covariance = -gaps * gaps[:, None]  # one of the two gaps is always zero
    covariance[[0, 1], [0, 1]] += found.probability * found.expected_square
    same, opposite = (1 + correlation) ** -0.5, (1 - correlation) ** -0.5
    whiten = np.array([[same + opposite, same - opposite], [same - opposite, same + opposite]]) / 2
    slopes, means = whiten[:, :, None] / sd, whiten @ ((gaps - gap_mean) / sd)
    excess = np.array([1.0, -1.0])
    if quadratic.any():
        precision = np.sqrt(quadratic)
        slopes = np.concatenate([slopes, -np.outer(excess, precision)[None]])
        means = np.vstack([means, linear / precision - precision * (excess @ gaps)])
    hidden = np.einsum("kam,abm,lbm->klm", slopes, covariance, slopes)
    spread = np.sqrt(np.maximum(np.einsum("a,abm,b->m", excess, covariance, excess), 1e-300))
    with_excess = np.einsum("kam,abm,b->km", slopes, covariance, excess) / spread
    return Errors(means, np.eye(len(means))[:, :, None] - hidden, with_excess)
