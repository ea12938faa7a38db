"""Numbers as people write them: 1234.5, $1,234.50, 1.234,5, (12) and 4%."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from medmatch_dist.arrays import Floats
from medmatch_dist.data.files import Decimal

_GAP = " '\u2019\xa0\u202f\u2009"
_POWER = r"(?:[eE][+-]?[0-9]+)?"


def _digits(mark: str, group: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{group}{_GAP}][0-9]{{3}})+(?:[{mark}][0-9]*)?"
    return rf"(?:{grouped}|(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+){_POWER})"


_DIGITS = {".": _digits(".", ","), ",": _digits(",", ".")}
_DRESSED = re.compile(
    rf"(?P<open>\()?(?P<sign>[-+\u2212])?[{_GAP}]?(?P<before>(?:US)?[$€£])?\s*"
    rf"(?P<inner>[-\u2212(])?(?P<digits>[0-9.,][0-9.,{_GAP}]*?{_POWER})\s*"
    r"(?P<after>[$€£%])?(?P<close>\))?"
)
_WORDS = {"true": 1.0, "false": 0.0, "inf": np.inf, "+inf": np.inf, "-inf": -np.inf}
_WORDS |= {f"{word}inity": value for word, value in _WORDS.items() if "inf" in word}
_PLAIN = rf"^-?(?:[0-9]+\.?[0-9]*|\.[0-9]+){_POWER}$"
_EITHER = r"^-?[1-9][0-9]{0,2}\.[0-9]{3}$"
_LOOKS = re.compile(rf"[-+\u2212(\s$€£]*[0-9][0-9.,{_GAP}]*[)\s%$€£]*")


def value(text: str, mark: Decimal) -> float:
    """With that decimal mark. NaN if the text is then no number."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    found = _DRESSED.fullmatch(text)
    if not found or not re.fullmatch(_DIGITS[mark], found["digits"]):
        return np.nan
    opened = bool(found["open"]) + (found["inner"] == "(")
    minuses = bool(found["open"]) + bool(found["inner"]) + (found["sign"] not in (None, "+"))
    if opened != bool(found["close"]) or minuses > 1:
        return np.nan
    if mark == "," and found["before"] and "€" not in text and re.search(r",\d{3}\b", text):
        return np.nan  # $47,331 is never 47 dollars
    digits = re.sub(rf"[{',' if mark == '.' else '.'}{_GAP}]", "", found["digits"])
    digits, _, power = digits.replace(",", ".").lower().partition("e")
    return (-1) ** minuses * float(f"{digits}e{int(power[:9] or 0) - 2 * (found['after'] == '%')}")


def readings(texts: Sequence[str]) -> dict[Decimal, Floats]:
    """Each text's value under each decimal mark."""
    cells = pa.array(texts, pa.large_string())
    plain = _flags(cells, _PLAIN)
    point = np.full(len(cells), np.nan)
    point[plain] = pc.cast(cells.filter(plain), pa.float64()).to_numpy()
    comma = np.where(_flags(cells, r"\."), np.nan, point)
    for k in np.flatnonzero(~plain | _flags(cells, _EITHER)).tolist():
        point[k], comma[k] = value(texts[k], "."), value(texts[k], ",")
    return {".": point, ",": comma}


def looks_numeric(text: str) -> bool:
    """Whether it is a number, or a spoilt one."""
    return bool(_LOOKS.fullmatch(text)) or not np.isnan(value(text, "."))


def marks_shown(columns: Iterable[Any]) -> set[Decimal]:
    """The decimal marks that some cell of these Arrow columns of text cannot do without."""
    columns, shown = list(columns), set[Decimal]()
    pairs: list[tuple[Decimal, Decimal]] = [(".", ","), (",", ".")]
    for mark, other in pairs:
        own, rival = (rf"^[-+ $€£]*{_DIGITS[m]}[ %€]*$" for m in (mark, other))
        for column in columns:
            cells = column.filter(pc.match_substring(column, mark))
            if (_flags(cells, own) & ~_flags(cells, rival)).any():
                shown.add(mark)
                break
    return shown


def _flags(cells: Any, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern), dtype=bool)
