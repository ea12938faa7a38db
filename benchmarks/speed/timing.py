"""Two ways of doing one thing, timed by turns within one run."""

import time
from typing import NamedTuple

import numpy as np


class Comparison(NamedTuple):
    """Median seconds of each, and the median of the rounds' ratios."""

    first: float
    second: float
    ratio: float


def seconds(work, *arguments):
    began = time.perf_counter()
    work(*arguments)
    return time.perf_counter() - began


def compare(first, second, rounds=5):
    times = np.array([(seconds(first), seconds(second)) for _ in range(rounds)])
    return Comparison(*np.median(times, axis=0), np.median(times[:, 0] / times[:, 1]))


def report(label, found, floor=None):
    """Prints it, and says whether it reaches the floor."""
    is_met = floor is None or found.ratio >= floor
    verdict = "" if floor is None else f" (floor {floor:g}: {'met' if is_met else 'MISSED'})"
    print(
        f"{label}: {found.first:.4g} s and {found.second:.4g} s, {found.ratio:.2f}x{verdict}",
        flush=True,
    )
    return is_met
