"""The evidence that seats which stayed empty were never open.

The model is compared with one in which a share of the programs list too many seats. In such a
program the excess is at least r seats with probability 1 / r. If it accounts for all the empty
seats, the program closed with its last resident, and its wait after her needs no explaining.
"""

import numpy as np
from scipy.special import logsumexp, wrightomega

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.estimators.likelihood.checks.waits import Waits

_SHARES = np.geomspace(0.001, 0.8, 20)[:, None]  # all taken to be equally likely


class EmptySeats:
    """The two accounts of the empty seats. Arrays over programs are numbered as in `Waits`.

    Args:
        capacity: The seats that the user listed.
        taken: The numbers of residents.
    """

    def __init__(self, capacity: Ints, taken: Ints) -> None:
        empty = np.maximum(capacity - taken, 1)
        # (shares, programs): the log probabilities that some empty seat is real, and that none is.
        self._open = np.log1p(-_SHARES / empty) * (capacity > 0)
        closed = np.log(_SHARES / (empty * np.where(taken > 0, empty + 1, 1)))
        self._closed = np.where(capacity > taken, closed, -np.inf)

    def weigh(self, waits: Waits, variance: float, closed: Flags) -> tuple[float, Floats]:
        """Weigh the waits at one estimate, in which the flagged programs are already `closed`.

        Returns:
            The log likelihood ratio against that estimate, and each program's log odds of having
            closed, at the most likely share.
        """
        taken = waits.taken
        until_last = np.bincount(waits.program, waits.before, len(taken)).astype(float)
        if_closed = self._closed + _log_likelihood(taken, until_last, variance)
        if_closed -= _log_likelihood(taken, until_last + waits.after, variance)
        if_open = np.where(closed, -np.inf, self._open)
        by_share = np.logaddexp(if_open, if_closed).sum(axis=1)
        ratio = float(logsumexp(by_share) - np.log(len(_SHARES)))
        return ratio, (if_closed - if_open)[by_share.argmax()]


def _log_likelihood(taken: Ints, wait: Floats, variance: float) -> Floats:
    """The log of the mean of exp(taken * effect - wait * exp(effect)), by Laplace's method."""
    with np.errstate(divide="ignore"):
        pull = wrightomega(np.log(variance * wait) + variance * taken)
    mode = variance * taken - pull
    return taken * mode - (pull + mode**2 / 2) / variance - np.log1p(pull) / 2
