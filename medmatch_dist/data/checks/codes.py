"""Recognising numbers that stand for a missing value, such as -99 or 9999.

A number is taken for a code only if it is one that surveys and agencies use, and it also stands
apart from the column's other values. Either alone is common in clean data.
"""

import re

import numpy as np

from medmatch_dist.arrays import Floats

_RUNS = [digit * length for digit in "6789" for length in range(2, 13)]
_NINES = ["9" * length + last for length in range(1, 12) for last in "5678"]
_DECIMALS = ["9" * length + tail for length in range(1, 9) for tail in (".9", ".99", ".999")]
_LARGE = {float(text) for text in (*_RUNS, *_NINES, *_DECIMALS)} - {66.0, 95.0, 9.9, 9.999}
_NEGATIVE = {-1.0, -7.0, -8.0, -9.0, -999.25, -(2.0**15), -(2.0**31), -222222222.0, -333333333.0}
_NEGATIVE |= {-555555555.0, -66.0, -9.9, *(-code for code in _LARGE)}
_CODES = frozenset({7.0, 8.0, 9.0, 2.0**31 - 1, *_LARGE, *_NEGATIVE})

_NO_ANSWER = re.compile(
    r"refus|declined|missing|unknown|undetermined|inapplicable|\binap\b|suppressed|skip|"
    r"do(n.?t| not|es not|esn.?t) know|no (answer|response|data|opinion)|non.?response|"
    r"not (applicable|asked|ascertained|available|answered|stated|reported|known|in universe)|"
    r"prefer not|\b(dk|n/?a|niu)\b",
    re.IGNORECASE,
)
ID_CODE = r"-9+"  # among ids and places, positive codes such as 999 are too often real


def outlying_codes(values: Floats) -> list[float]:
    """Return the usual codes for a missing value that stand apart from the other values."""
    if values.min() not in _CODES and values.max() not in _CODES:
        return []
    levels, counts = np.unique(values, return_counts=True)
    is_code = np.isin(levels, list(_CODES))
    below = int(np.cumprod(is_code & (levels < 0)).sum())
    above = int(np.cumprod((is_code & (levels > 0))[::-1]).sum())
    # A true value can be a code too, as an age of 99 is beside 999. So the most values at each end
    # are tried first, and then fewer. A code at the other end must not widen the range meanwhile.
    low, high = 0, len(levels)
    for size in range(min(below, len(levels) - 1), 0, -1):
        rest = levels[size : max(len(levels) - above, size + 1)]
        if _is_apart_below(levels[size - 1], counts[:size].sum(), rest):
            low = size
            break
    for size in range(min(above, len(levels) - low - 2), 0, -1):
        if _is_apart_above(levels[-size], counts[-size:].sum(), levels[low:-size]):
            high -= size
            break
    return [*levels[:low].tolist(), *levels[high:].tolist()]


def _is_apart_below(code: float, count: int, rest: Floats) -> bool:
    """Whether a negative code, which `count` rows hold, is out of place below the sorted `rest`."""
    gap, spread = rest[0] - code, rest[-1] - rest[0]
    if code == -1:  # also an ordinary step of a scale, or of time around an event
        is_scale = rest[0] <= 1 and not (rest % 1).any()
        return bool(rest[0] >= 0 and count > 2 and len(rest) > 9 and not is_scale)
    if rest[0] >= 0 and code < -10:
        return True
    if len(rest) < 2:
        return False
    return bool(gap > 2 * spread or (rest[0] >= 0 and (count > 1 or gap > spread)))


def _is_apart_above(code: float, count: int, rest: Floats) -> bool:
    """Whether a positive code, which `count` rows hold, is out of place above the sorted `rest`."""
    gap, spread = code - rest[-1], rest[-1] - min(rest[0], 0)
    if code < 9.5:  # also an ordinary count, so the rest must look like answers to a question
        is_answer = rest[0] >= 0 and not (rest % 1).any()
        return bool(is_answer and count > 2 and (rest[-1] <= 2 or (code == 9 and rest[-1] <= 5)))
    if count > 1:
        return bool(gap > spread * (1 if code < 100 else 0.5))
    return bool(gap > spread * (1 if set(f"{code:.0f}") == {"9"} and code > 100 else 5))


def means_no_answer(label: str) -> bool:
    """Whether a value's label reads like "Refused" or "Don't know"."""
    return bool(_NO_ANSWER.search(label))
