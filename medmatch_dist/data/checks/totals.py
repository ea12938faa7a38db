"""Recognising rows of totals, by their names or by their sums."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Labels
from medmatch_dist.data.checks.labels import matching

_TOTAL = (
    r"(?:grand |sub[- ]?)?tota(?:ls?|le|al|ux)|total g[eé]n[eé]ral|gesamt(?:ergebnis)?|insgesamt"
)
_PLURALS = (
    "markets|programs|programmes|hospitals|regions|areas|states|counties|years|types|patients|"
    "physicians|residents|specialties|ages"
)
_LIKELY_TOTAL = (
    rf"(?i:.+[ ,:(_-](?:{_TOTAL})\)?|(?:{_TOTAL})(?: ?[,:(-].+| (?:for|of|all) .+| \d+)|"
    rf"(?:all|total) (?:{_PLURALS})|overall|summe)|All|all|Sum|sum|Mean|Average"
)
_FEWEST_PARTS = 4


def are_totals(labels: Labels) -> Flags:
    """Flag the labels that say Total and nothing else."""
    return matching(labels, rf"(?i)[\s*_=-]*(?:{_TOTAL})[\s:*._=-]*")


def are_likely_totals(labels: Labels) -> Flags:
    """Flag labels such as "West Total" and "All programs", which could also be true names."""
    return matching(labels, _LIKELY_TOTAL)


def summing_rows(values: Floats, ids: Iterable[pd.Series]) -> Flags | None:
    """Flag the rows that hold the sum of other rows, or return None if there are none.

    A total is the column's largest value, so only that row is examined. It may be the sum of all
    other rows, or of those that share one of its `ids`, such as its year. Or the rows that share
    one of its ids, such as a market "US" in every year, may together be the sum of the rest.
    """
    top = int(values.argmax())
    if values.min() < 0 or values[top] == 0:
        return None
    is_top = np.arange(len(values)) == top
    if _is_sum(values[is_top], values[~is_top], 50):
        return is_top
    for column in ids:
        shares_id = column.isin([column.iloc[top]]).to_numpy()
        if _is_sum(values[shares_id], values[~shares_id], 1000):
            return shares_id
        if _is_sum(values[is_top], values[shares_id & ~is_top], 1000):
            groups = pd.factorize(column, use_na_sentinel=False)[0]
            is_half = np.isclose(2 * values, np.bincount(groups, values)[groups], 1e-3, 0)
            return is_top | (is_half & (np.bincount(groups, values > 0)[groups] > _FEWEST_PARTS))
    return None


def _is_sum(totals: Floats, parts: Floats, precision: float) -> bool:
    """Whether `totals` add up to what `parts` do, within rounding, and unlikely to do so by chance.

    The chance is about the allowance for rounding over the sum, and must be below 1 / `precision`.
    """
    total, count = totals.sum(), np.count_nonzero(parts)
    if count < _FEWEST_PARTS * len(totals) or abs(total - parts.sum()) > total / precision:
        return False
    both = np.append(totals, parts)
    digits = next((k for k in range(7) if np.array_equal(both.round(k), both)), None)
    if digits == 0:
        return bool(total == parts.sum() and total >= precision)
    # The parts' rounding errors add up to a standard deviation of 0.29 * sqrt(count) last digits.
    allowance = total * 1e-7 if digits is None else 10.0**-digits * (1 + np.sqrt(count))
    return bool(abs(total - parts.sum()) <= allowance <= total / precision / 2)
