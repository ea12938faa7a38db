"""Reading the numbers of patients, places and matches, and checking that they agree."""

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.checks.thousands import could_be_thousands
from medmatch_dist.data.table import Table

_ROUNDING = 1e-9  # expected counts need not add up to the last digit


def read_counts(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    if (values < 0).any():
        raise table.error(column, values < 0, "a negative number. Give 0 or more.")
    return values


def check_margin(table: Table, column: str, totals: Floats, matched: Floats) -> None:
    """Refuse a row whose count or capacity, in `totals`, is less than its matches."""
    if (over := matched > totals * (1 + _ROUNDING)).any():
        remedy, ratios = "Raise it, or correct the matches.", totals[over] / matched[over]
        is_far_short = ratios.min() >= 0.001 - _ROUNDING and np.median(ratios) < 0.02
        if is_far_short and could_be_thousands(totals):
            remedy = "If 1.003 or 1,003 stands for 1003 there, write it without that mark."
            remedy += " Otherwise raise it, or correct the matches."
        raise table.error(
            column,
            over,
            f"more matches than that ({matched[over][0]:g} for {totals[over][0]:g} in the first). "
            + remedy,
        )
