"""P-values as people read them, in warnings, printouts, tables and reports.

Far in a tail a p-value rests on an approximation, and in the end it underflows to zero. So nothing
below 0.001 is given as a number. ``result.json`` and the CSV files keep the computed value.
"""

import math

_LEAST = 0.001


def p_value_text(value: float) -> str:
    """Write a p-value for a table: "0.032", "<0.001", or a dash if there is none."""
    if math.isnan(value):
        return "-"
    return f"<{_LEAST}" if value < _LEAST else f"{value:.3f}"


def p_value_phrase(value: float) -> str:
    """Write a p-value for a sentence: "p = 0.032" or "p < 0.001"."""
    return f"p < {_LEAST}" if value < _LEAST else f"p = {p_value_text(value)}"
