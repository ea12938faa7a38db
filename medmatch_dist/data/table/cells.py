"""Converting single cells to the text by which ids and categories are compared."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

MISSING = frozenset(
    {"", ".", "-", "--", "?", "\u2013", "\u2014", "\\N", "<NA>", "NaN", "nan", "NAN", "NaT"}
    | {"NA", "na", "N/A", "n/a", "N.A.", "n.a.", "NULL", "null"}
    | {"#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?"}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ_"}
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE)
_WHOLE_NUMBER = re.compile(r"(-?\d+)\.0+|(\d)e\+(0\d|1[0-5])")
_BOOLEANS = {"TRUE": "True", "true": "True", "FALSE": "False", "false": "False"}


def as_label(value: Any) -> str:
    """Convert a cell to the text by which ids and categories are compared.

    12.0 becomes 12, since one blank cell is enough to turn a column of ids into floats.
    """
    text = _trimmed(value)
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return whole[1] or whole[2] + "0" * int(whole[3])  # R writes 100000 as 1e+05
    return _BOOLEANS.get(text, text)


def as_code(value: Any) -> str:
    """Convert a cell like `as_label`, but keep all the zeros of one that is already text."""
    return _trimmed(value) if isinstance(value, str) else as_label(value)


def _trimmed(value: Any) -> str:
    """Convert a cell to text, with its spaces and Unicode normalised. A missing cell is empty."""
    if not isinstance(value, str):
        if pd.isna(value) is True:
            return ""
        is_time = isinstance(value, datetime.datetime)
        value = str(value).removesuffix(" 00:00:00") if is_time else str(value)
    if not value.isascii():
        value = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", value))
    return " ".join(value.split())


def column_key(name: str) -> str:
    """Return the form of a column's name in which spaces round it and letter case do not count."""
    return as_label(name).casefold()


def in_order(rows: Iterable[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Sort tuples of labels. Labels that are numbers come first, in numeric order."""
    return sorted(
        rows, key=lambda row: [(0, float(v), v) if _NUMBER.fullmatch(v) else (1, 0, v) for v in row]
    )
