"""Numbers as a manuscript prints them: to fixed decimals, but never rounded away to zero."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from medmatch_dist.report.text import Number

_MOST_DECIMALS = 8  # a number that needs more is written as 1.2e-10
UNBOUNDED = "unbounded"  # the status of a dollar value whose 95% interval has an infinite end
NO_ERROR = "fixed", "at bound", "not identified", UNBOUNDED  # shown in place of a standard error


class Format(NamedTuple):
    """How one figure is written, with its standard error and its interval.

    Attributes:
        decimals: The number of places after the point.
    """

    decimals: int
    in_dollars: bool = False

    @classmethod
    def of(cls, value: float, error: float, digits: int, in_dollars: bool) -> "Format":
        """Choose the decimals by the standard error or, if there is none, by the value itself.

        There are `digits` of them, but fewer from 10 up, and more if it would read as zero.
        """
        size = error if 0 < error < math.inf else abs(value)
        if in_dollars:
            digits = 2 if 0 < size < 10 else 0
        if size >= 10:
            digits = min(digits, 0 if size >= 1000 else 1 if size >= 100 else 2)
        if 0 < size < 1 and not round(size, digits):
            digits = -math.floor(math.log10(size))
        return cls(digits, in_dollars)

    def number(self, value: float) -> Number:
        """Write a number with commas between thousands, and a dash for NaN."""
        if not math.isfinite(value):
            return Number("-" if math.isnan(value) else value)
        decimals = min(self.decimals, _MOST_DECIMALS)
        if abs(value) >= 1e15 or (self.decimals > decimals and 0 < abs(value) < 1e-5):
            text = f"{abs(value):.1e}"
        else:
            value = round(value, decimals)
            text = f"{abs(value):,.{decimals}f}"
        return Number(f"{'-' if value < 0 else ''}{'$' if self.in_dollars else ''}{text}")

    def interval(self, lower: float, upper: float) -> Number:
        if (math.isnan(lower) and math.isnan(upper)) or lower == upper:
            return Number("")
        ends = (Format(self.decimals).number(end) for end in (lower, upper))
        return Number("[{}, {}]".format(*ends))

    def with_error(self, value: float, error: float, status: str = "") -> list[str]:
        """Return the estimate, and beneath it the standard error or the reason that it has none."""
        lines: list[str] = [self.number(value), ""]
        if status in NO_ERROR:  # an old run may have saved an error for such a row
            lines[1] = f"({status})"
        elif not math.isnan(error) and round(error, self.decimals):
            lines[1] = Number(f"({Format(self.decimals).number(error)})")
        return lines


def usual_digits(errors: Iterable[float]) -> int:
    """Return the default decimals for a table: three, or four if many standard errors are small."""
    are_small = [error < 0.005 for error in errors if error > 0]
    return 4 if are_small and sum(are_small) >= len(are_small) / 4 else 3
