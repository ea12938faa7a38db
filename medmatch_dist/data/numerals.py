"""Parsing numbers as people write them: 1234.5, $1,234.50, 1.234,5, (12) and 4%."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from medmatch_dist.arrays import Floats
from medmatch_dist.data.files import Decimal

_SPACES = " '\u2019\xa0\u202f\u2009"  # the spaces and apostrophes that can separate thousands
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"


def _digits_pattern(mark: str, group: str) -> str:
    """Return the regular expression for digits with this decimal mark and thousands separator."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_SPACES}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    return rf"(?:{grouped}|(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_EXPONENT})"


_DIGITS = {".": _digits_pattern(".", ","), ",": _digits_pattern(",", ".")}
# A number with any sign, currency symbol, percent sign, or parentheses that make it negative.
_FORMATTED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212])?[{_SPACES}]?(?P<before>(?:US)?[$€£])?\s*"
    rf"(?P<inner>[-\u2212(])?(?P<digits>[0-9.,][0-9.,{_SPACES}]*?{_EXPONENT})\s*"
    r"(?P<after>[$€£%])?(?P<close>\))?"
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {f"{word}inity": value for word, value in _WORDS.items() if "inf" in word}
_PLAIN = rf"^-?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_EXPONENT}$"
_AMBIGUOUS = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"  # such as 1.234, which could also mean 1234
_NUMBER_LIKE = re.compile(rf"[-+\u2212(\s$€£]*[0-9][0-9.,{_SPACES}]*[)\s%$€£]*")


def value(text: str, mark: Decimal) -> float:
    """Parse `text` with the given decimal mark. Return NaN if it is not a number with that mark."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    found = _FORMATTED.fullmatch(text)
    if not found or not re.fullmatch(_DIGITS[mark], found["digits"]):
        return np.nan
    opened = bool(found["open"]) + (found["inner"] == "(")
    minuses = bool(found["open"]) + bool(found["inner"]) + (found["sign"] not in (None, "+"))
    if opened != bool(found["close"]) or minuses > 1:
        return np.nan
    if mark == "," and found["before"] and "€" not in text and re.search(r",\d{3}\b", text):
        return np.nan  # $47,331 is never 47 dollars
    digits = re.sub(rf"[{',' if mark == '.' else '.'}{_SPACES}]", "", found["digits"])
    digits, _, power = digits.replace(",", ".").lower().partition("e")
    exponent = int(power[:9] or 0)
    if found["after"] == "%":
        exponent -= 2
    return (-1) ** minuses * float(f"{digits}e{exponent}")


def readings(texts: Sequence[str]) -> dict[Decimal, Floats]:
    """Parse every text twice: with a decimal point, and with a decimal comma."""
    cells = pa.array(texts, pa.large_string())
    plain = _matches(cells, _PLAIN)
    point = np.full(len(cells), np.nan)
    point[plain] = pc.cast(cells.filter(plain), pa.float64()).to_numpy()
    comma = np.where(_matches(cells, r"\."), np.nan, point)
    for k in np.flatnonzero(~plain | _matches(cells, _AMBIGUOUS)).tolist():
        point[k], comma[k] = value(texts[k], "."), value(texts[k], ",")
    return {".": point, ",": comma}


def plain_numbers(cells: pd.Series) -> Floats | None:
    """Parse a column of text at once if each cell is a plain number like -12.5, or return None."""
    if not isinstance(cells.dtype, pd.StringDtype) or cells.isna().any():
        return None
    texts = pa.array(cells, pa.large_string())
    if not _matches(texts, _PLAIN).all():
        return None
    values = np.array(pc.cast(texts, pa.float64()))
    return values if np.isfinite(values).all() else None


def looks_numeric(text: str) -> bool:
    """Return whether the text is a number, or a malformed one such as 1.2.3."""
    return bool(_NUMBER_LIKE.fullmatch(text)) or not np.isnan(value(text, "."))


def marks_shown(columns: Iterable[Any]) -> set[Decimal]:
    """Return each decimal mark that some cell needs, as it is no number with the other mark.

    `columns` are Arrow arrays of text.
    """
    columns, shown = list(columns), set[Decimal]()
    pairs: list[tuple[Decimal, Decimal]] = [(".", ","), (",", ".")]
    for mark, other in pairs:
        with_mark, with_other = (rf"^[-+ $€£]*{_DIGITS[m]}[ %€]*$" for m in (mark, other))
        for column in columns:
            cells = column.filter(pc.match_substring(column, mark))
            if (_matches(cells, with_mark) & ~_matches(cells, with_other)).any():
                shown.add(mark)
                break
    return shown


def _matches(cells: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)
