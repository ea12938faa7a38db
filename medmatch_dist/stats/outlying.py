"""How far observed figures lie from their simulations, and how far chance alone can take them."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from medmatch_dist.arrays import Floats

_LEVEL = 0.005  # the chance that any of a set of normal figures passes the limit


def cautious_gaps(observed: Floats, draws: Floats, least_sd: Floats | float = 0.0) -> Floats:
    """Return each figure's distance from the mean of its `draws`, in standard deviations.

    A figure with a long tail is measured by that tail. If the farthest draw on the observed side is
    further out than a normal sample's usually is, the standard deviation is raised to match.

    Args:
        observed: (figures,).
        draws: (draws, figures). NaN marks a draw in which a figure is undefined.
        least_sd: A floor for figures that move in steps, and may not have moved in any draw.

    Returns:
        (figures,), with NaN for one that has no spread, or is undefined in over half the draws.
    """
    frame = pd.DataFrame(draws)
    count, mean = frame.count().to_numpy(), frame.mean().to_numpy()
    farthest = np.where(observed > mean, frame.max() - mean, mean - frame.min())
    size = np.maximum(count, 2)
    usual = ndtri((size - 0.375) / (size + 0.25))  # Blom's value for the largest of normal draws
    sd = np.maximum(np.maximum(frame.std().to_numpy(), farthest / usual), least_sd)
    is_measured = (sd > 0) & (2 * count >= len(draws))
    return np.abs(observed - mean) / np.where(is_measured, sd, np.nan)


def gap_limit(figures: int, draws: int | None = None) -> float:
    """Return the gap that chance rarely passes in any of so many figures, by Bonferroni's bound.

    If their means and standard deviations come from `draws`, it is that of a prediction interval.
    """
    tail = _LEVEL / (2 * max(figures, 1))
    if draws is None:
        return float(-ndtri(tail))
    return float(-stdtrit(draws - 1, tail) * np.sqrt(1 + 1 / draws))
