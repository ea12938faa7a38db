"""Numbers as a manuscript prints them: to fixed decimals, but never rounded away to zero."""

import math
from typing import NamedTuple

from medmatch_dist.report.text import Number

_DECIMALS = 3
_MOST_DECIMALS = 8  # a number that needs more is written as 1.2e-10


class Format(NamedTuple):
    """How one figure is written, with its standard error and its interval.

    Attributes:
        decimals: The number of places after the point.
    """

    decimals: int
    in_dollars: bool = False

    @classmethod
    def of(cls, value: float, error: float, digits: int | None, in_dollars: bool) -> "Format":
        """Choose the decimals by the standard error or, if that is NaN, by the value itself.

        By default a large number has fewer, and a small one keeps two significant digits. With
        `digits` there are more only if the number would otherwise read as zero.
        """
        size = error if 0 < error < math.inf else abs(value)
        usual = 2 if in_dollars else _DECIMALS if digits is None else digits
        if in_dollars and not 0 < size < 10:
            return cls(0, True)
        if not 0 < size < math.inf:
            return cls(usual)
        leading = -math.floor(math.log10(size))  # the place of the first digit that is not zero
        if digits is None:
            return cls(max(min(usual, leading + 3), leading + 1, 0), in_dollars)
        return cls(usual if round(size, usual) else leading, in_dollars)

    def number(self, value: float) -> Number:
        """Write a number with commas between thousands, and a dash for NaN."""
        if not math.isfinite(value):
            return Number("-" if math.isnan(value) else value)
        decimals = min(self.decimals, _MOST_DECIMALS)
        if value and not 10**-5 <= abs(value) < 1e15 and self.decimals > decimals:
            text = f"{abs(value):.1e}"
        else:
            value = round(value, decimals)
            text = f"{abs(value):,.{decimals}f}" if abs(value) < 1e15 else f"{abs(value):.3e}"
        return Number(f"{'-' if value < 0 else ''}{'$' if self.in_dollars else ''}{text}")

    def interval(self, lower: float, upper: float) -> Number:
        if math.isnan(lower) and math.isnan(upper):
            return Number("")
        ends = (Format(self.decimals).number(end) for end in (lower, upper))
        return Number("[{}, {}]".format(*ends))

    def with_error(self, value: float, error: float, status: str = "") -> list[str]:
        """Return the estimate, and beneath it the standard error or the reason that it has none."""
        lines: list[str] = [self.number(value), ""]
        if not math.isnan(error):
            lines[1] = Number(f"({Format(self.decimals).number(error)})")
        if status in ("fixed", "at bound", "not identified"):
            lines[1] = f"{lines[1]} ({status})".strip()
        return lines


def p_value(value: float) -> Number:
    return Number("<0.001") if value < 0.001 else Format(3).number(value)
