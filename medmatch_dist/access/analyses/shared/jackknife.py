"""The simulation error of figures that rest on physicians drawn at random.

Such a figure is a function of means over a few simulations, often a ratio. To measure its error,
the figure is computed again with each simulation left out in turn. Those means are kept as extra
rows below the mean itself, so that an analysis does the same arithmetic on all of them at once.
Simulation k is left out of every market together, because the markets of a year share their draws.
"""

from collections.abc import Sequence

import numpy as np

from medmatch_dist.arrays import Floats


def simulation_means(simulations: Sequence[Floats], draw: int) -> Floats:
    """The mean and, at the estimate (draw 0), below it the means that leave one simulation out."""
    values = np.array(simulations)
    mean = values.mean(axis=0, keepdims=True)
    if draw:
        return mean
    if len(values) == 1:
        return np.concatenate([mean, np.full_like(mean, np.nan)])
    return np.concatenate([mean, (values.sum(axis=0) - values) / (len(values) - 1)])


def jackknife_error(left_out: Floats) -> Floats:
    """Each outcome's standard error, from (the simulation left out, outcomes)."""
    # Subtracting the first row makes the error exactly 0 where nothing was drawn.
    return np.sqrt((len(left_out) - 1) * np.var(left_out - left_out[0], axis=0))
