"""One market's likelihood and expectations, in logs.

With z the excess of demand over supply, the indicators' density is their density at z = 0 times
``exp(tilt * z - precision * z**2 / 2)``. That holds for one indicator or several, and Maddala and
Nelson's model has neither term. Every array has an element for each market.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import erfcx, expit, log_ndtr

from medmatch_dist.arrays import Floats

LOG_ROOT_TWO_PI = 0.5 * np.log(2 * np.pi)
_SIGN = np.array([[1.0], [-1.0]])


class Regimes(NamedTuple):
    """Row 0 is shortage, where demand is hidden, and row 1 surplus, where supply is.

    Attributes:
        log_likelihood: Less the indicators' log density at no excess.
        probability: (2, markets).
        gap: The mean by which the hidden side exceeds the quantity, in that regime.
        gap_square: Its mean square.
        edge, spread: The gap is normal with mean ``edge * spread`` and standard deviation
            `spread`, truncated below at zero.
    """

    log_likelihood: Floats
    probability: Floats
    gap: Floats
    gap_square: Floats
    edge: Floats
    spread: Floats


def regimes(lead: Floats, sd: Floats, tilt: Floats, precision: Floats) -> Regimes:
    """`lead` is each side's mean less the quantity, and `sd` its spread: (2, markets)."""
    variance, pull = sd * sd, _SIGN * tilt
    shrink = 1 / (1 + precision * variance)
    spread = sd * np.sqrt(shrink)
    edge = (lead + variance * pull) * shrink / spread
    # For a negative edge, the tail's square cancels against the completed one, and is left out.
    is_tail, scaled = edge < 0, erfcx(np.abs(edge) / np.sqrt(2)) / 2
    beyond = scaled * np.exp(-edge * edge / 2)
    completed = shrink * (2 * lead * pull + variance * pull * pull - precision * lead * lead) / 2
    distance = lead * lead / (2 * variance)
    hidden = np.where(is_tail, np.log(scaled) - distance, completed + np.log1p(-beyond))
    branch = hidden + np.log(shrink) / 2 - (distance + np.log(sd))[::-1] - LOG_ROOT_TWO_PI
    hazard = np.where(is_tail, 1.0, beyond / (1 - beyond)) / (scaled * np.sqrt(2 * np.pi))
    first, second = edge + hazard, 1 + edge * (edge + hazard)
    if (is_far := edge < -100).any():  # where those differences lose their digits
        small = 1 / edge[is_far] ** 2
        first[is_far] = np.sqrt(small) * (1 - 2 * small + 10 * small**2)
        second[is_far] = 2 * small * (1 - 5 * small + 37 * small**2)
    odds = branch[0] - branch[1]
    moments = spread * first, spread**2 * second
    return Regimes(np.logaddexp(*branch), expit(_SIGN * odds), *moments, edge, spread)


def exact(
    lead: Floats, sd: Floats, tilt: Floats, precision: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The log likelihood, and its derivatives in `lead`, log `sd`, `tilt` and `precision`.

    Each is the expectation of that derivative had both sides been seen.
    """
    found, variance = regimes(lead, sd, tilt, precision), sd * sd
    gap, square = found.probability * found.gap, found.probability * found.gap_square
    by_sd = (square - 2 * lead * gap + lead * lead) / variance - 1
    by_precision = -(square[0] + square[1]) / 2
    return found.log_likelihood, (gap - lead) / variance, by_sd, gap[0] - gap[1], by_precision


def published(lead: Floats, sd: Floats, surprise: Floats, slope: Floats, size: Floats) -> Floats:
    """Equations 8 to 10 as printed, which are not the model's likelihood. It takes complex input.

    `surprise` is the indicator less its intercept, and `slope` its slope over the population
    `size`, both in units of its error. The logs of that unit and of root two pi are left out.
    """
    variance = sd * sd
    total = 1 + slope * slope * (variance[0] + variance[1])
    residual = surprise - slope * (lead[0] - lead[1])
    spread = np.sqrt(variance * (1 + size * slope * slope * variance / total))
    edge = (lead + _SIGN * slope * variance * residual / total) / spread
    branch = log_ndtr(edge) - (edge * edge / 2 + np.log(spread))[::-1] - LOG_ROOT_TWO_PI
    top = branch.real.max(axis=0)
    return (
        top + np.log(np.exp(branch - top).sum(axis=0)) - (residual**2 / total + np.log(total)) / 2
    )
