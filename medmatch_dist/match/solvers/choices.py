"""What residents would choose, and would bid, at given prices."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.jit import kernel


def best_choices(surplus: Floats, price: Floats, barred: Ints | None = None) -> tuple[Ints, Floats]:
    """Return each resident's best program and her payoff there, or -1 and 0 if none pays more.

    `barred` gives each resident a program that she may not choose, or -1.
    """
    choice, bits = np.full(len(surplus), -1), np.zeros(len(surplus), np.int64)
    _choose(surplus, price, choice.copy() if barred is None else barred, choice, bits)
    return choice, bits.view(np.float64)


@kernel
def _choose(surplus: Floats, price: Floats, barred: Ints, choice: Ints, best: Ints) -> None:
    """Fill in `choice`, and in `best` the bits of each payoff, where a payoff is above zero.

    The bits of positive numbers, read as integers, sort in the same order, and those of negative
    numbers are negative. The compiler can use vector instructions for a maximum of integers.
    """
    residents, programs = surplus.shape
    bits = np.empty(programs, np.int64)
    for i in range(residents):
        for k in range(programs):
            bits[k] = np.float64(surplus[i, k] - price[k]).view(np.int64)
        if barred[i] >= 0:
            bits[barred[i]] = 0
        most = 0
        for k in range(programs):
            most = max(most, bits[k])
        if most > 0:
            k = 0
            while bits[k] != most:
                k += 1
            choice[i], best[i] = k, most


def payoffs(surplus: Floats, price: Floats, assignment: Ints) -> Floats:
    """Return each resident's surplus less the price at her own program, or 0 if she has none."""
    payoff, matched = np.zeros(len(surplus)), np.flatnonzero(assignment >= 0)
    payoff[matched] = surplus[matched, assignment[matched]] - price[assignment[matched]]
    return payoff


def highest_bids(surplus: Floats, payoff: Floats) -> Floats:
    """Return, for each column of `surplus`, the lowest price at which nobody would move there."""
    return (surplus - payoff[:, None]).max(axis=0, initial=0.0)
