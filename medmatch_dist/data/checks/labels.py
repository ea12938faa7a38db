"""Recognising slips among the distinct values of a category or an id.

A column of ids can have millions of distinct values, so every test here runs in Arrow.
"""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from medmatch_dist import limits
from medmatch_dist.arrays import Flags, Floats, Ints, Labels

_NUMBER = r"[-+\x{2212}]?(?:\d[\d,.' ]*|[.,]\d+)"
_CURRENCY = (
    r"(?:[a-z]{0,3} ?\p{Sc}|usd|cad|aud|nzd|eur|gbp|chf|jpy|cny|inr|sek|nok|dkk|kr\.?|rs\.?)"
)
_MAGNITUDE = r"(?:k|m|mm|mn|b|bn|thousand|million|billion)"
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d{1,4}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
_DATE = (
    rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}|"
    rf"\d\d?[- ]?{_MONTH}[- ]?(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}}"
)
_UNIT = (
    r"(?:k|km|mi|miles?|m|cm|mm|ft|kg|g|mg|lbs?|s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|"
    r"days?|wks?|weeks?|mos?|months?|y|yrs?|years?|beds?|fte|percent|pct|thousand|million|bn)\.?"
)
_DEGREES = r"\d{1,3}[.,]\d+"
_ANGLE = (  # degrees with decimals and their sign, or with minutes and perhaps seconds
    rf"(?:{_DEGREES} ?[\x{{b0}}\x{{ba}}]|"
    r"\d{1,3}(?:[\x{b0}\x{ba}d] ?|[ :-]\d\d?[ :-])\d\d?(?:[.,]\d+)?"
    r"(?:['m\x{2019}\x{2032}] ?(?:\d\d?(?:[.,]\d+)?(?:[\"s\x{201d}\x{2033}]|'')?)?| ?[nsewo]))"
)
_AMOUNTS = {
    "money": (
        rf"[-(]?(?:{_CURRENCY} ?{_NUMBER} ?{_MAGNITUDE}?(?: ?{_CURRENCY})?|"
        rf"{_NUMBER} ?{_MAGNITUDE}? ?{_CURRENCY})(?: ?(?:/|per) ?[a-z]+)?\)?"
    ),
    "dates": rf"(?:{_DATE})(?:[ t]{_CLOCK}(?:z|[-+]\d\d:?\d\d)?)?",
    "times": rf"(?:-?\d+ days?,?(?: \+?{_CLOCK})?|{_CLOCK}|\d+ ?h(?:rs?)? ?\d+(?: ?m(?:in)?)?)",
    "coordinates": rf"(?:[nsewo] ?)?-?{_ANGLE} ?[nsewo]?|[nsewo] ?{_DEGREES}|{_DEGREES} ?[nsewo]",
    "ordinals": r"\d+(?:st|nd|rd|th|\.?[\x{ba}\x{aa}\x{b0}]|er|[e\x{e8}]me|=)|(?:#|no\.) ?\d+",
    "measurements": rf"[~<>]?{_NUMBER} ?{_UNIT}",
}
_WITH_WORD = rf"{_NUMBER} ?[^\d\s.,+<>-][^\d]*"
FEW_LEVELS = 12  # with more, a column of numbers with a suffix is hardly meant as a category
_LETTER = r"[a-zA-Z\x{c0}-\x{1fff}]"  # RE2's class of all letters takes milliseconds to compile
_BETWEEN_WORDS = rf"({_LETTER})[-_ \x{{2013}}]+({_LETTER})"
_SCIENTIFIC = r"-?\d(?:[.,]\d+)?[eE]\+\d\d"
_EXCEL_DIGITS = 15


def matching(labels: Labels, pattern: str) -> Flags:
    """Flag the labels that a regular expression, in RE2's syntax, matches as a whole."""
    found = pc.match_substring_regex(pa.array(labels, pa.large_string()), f"^(?:{pattern})$")
    return np.asarray(found, dtype=bool)


def kind_of_amount(levels: Labels) -> tuple[str, str] | None:
    """If most of a category's levels are amounts, return their kind, such as "dates", and one.

    Two levels are never reported, as their indicator fits exactly what the amount would. Nor are a
    few ordinals, such as the classes 1st to 3rd.
    """
    if len(levels) > 2:
        for kind, pattern in _AMOUNTS.items():
            if (found := matching(levels, f"(?i:{pattern})")).mean() > 0.75:
                is_category = kind == "ordinals" and len(levels) <= FEW_LEVELS
                return None if is_category else (kind, levels[found][0])
    if len(levels) <= FEW_LEVELS or not matching(levels, _WITH_WORD).all():
        return None
    # An unknown unit is the same in every cell, unlike the letters of codes such as 12A.
    units = {re.sub(r"^[-+\d,.' ]+", "", level) for level in levels}
    return ("measurements", levels[0]) if len(units) == 1 else None


def written_kind(label: str) -> str | None:
    """Return the kind of amount that a cell holds, if it is a number with a unit or the like."""
    cell = np.array([label], dtype=object)
    patterns = [*_AMOUNTS.items(), ("measurements", rf"{_NUMBER} ?{_LETTER}{{3}}[^\d]*")]
    return next((kind for kind, each in patterns if matching(cell, f"(?i:{each})")[0]), None)


def usual_spellings(levels: Labels, counts: Ints) -> Ints:
    """For each distinct level, return the position of the commonest one that reads the same.

    Levels read the same if they differ only in full stops, commas, apostrophes, accents, the marks
    between words, or letter case. Marks that can carry a meaning, as in 1.2 and A-, are kept. So is
    case among very many levels, which are ids that a machine has made.
    """
    keys = pa.array(levels, pa.large_string())
    if not pc.all(pc.string_is_ascii(keys)).as_py():
        keys = pc.replace_substring_regex(pc.utf8_normalize(keys, "NFKD"), r"[\x{300}-\x{36f}]", "")
    if len(levels) <= limits.LEVELS:
        keys = pc.utf8_lower(keys)
    keys = pc.replace_substring_regex(keys, r"[.,;'\x{2019}]+(\D|$)", r"\1")
    for _ in range(2):  # one pass skips every other mark in "a b c"
        keys = pc.replace_substring_regex(keys, _BETWEEN_WORDS, r"\1\2")
    groups = np.asarray(keys.dictionary_encode().indices)
    if groups.max() + 1 == len(levels):
        return np.arange(len(levels))
    # A tie goes to the first in sorted order, so that the order of the rows does not matter.
    order = np.lexsort([pd.factorize(levels, sort=True)[0], -counts, groups])
    return order[np.unique(groups[order], return_index=True)[1]][groups]


def rounded_in_storage(ids: Floats, is_float32: bool) -> tuple[Flags, str] | None:
    """Flag the distinct ids, stored as floats, that are too long for their type, and name it."""
    size = np.abs(ids)
    if (beyond := size > 2**53).any() and not is_float32:
        return beyond, "double"
    if not (beyond := size > 2**24).any():
        return None
    if is_float32:
        return beyond, "float"
    # A float that was later saved in a wider type is still a multiple of a power of two. Each id
    # above 2**25 is so by chance with a probability of at most 1/4, unless the ids are round.
    large = size[size > 2**25]
    if len(large) >= 15 and (large % 25).any() and (large.astype(np.float32) == large).all():
        return beyond, "former float"
    return None


def rounded_in_writing(written: Labels) -> tuple[Flags, str] | None:
    """Flag the distinct ids, as the file has them, that were written short, and name the way."""
    is_short = matching(written, _SCIENTIFIC)
    if is_short.any():
        parts = [re.split("[eE]", text.lstrip("-")) for text in written[is_short]]
        powers = np.array([int(power) for _, power in parts])
        lacks_digits = np.array([max(len(head) - 1, 1) for head, _ in parts]) <= powers
        # R writes a round number this way, with a small e and no final zero, and loses nothing. It
        # then writes the other numbers of that length in full.
        has_full = matching(written, rf"-?\d{{{powers.min() + 1},}}").any()
        like_r = r"-?\d(?:\.\d*[1-9])?e\+\d\d" if has_full else r"-?\de\+\d\d"
        if lacks_digits.any() and not matching(written[is_short], like_r).all():
            return is_short, "scientific"
    is_long = matching(written, rf"[1-9]\d{{{_EXCEL_DIGITS},}}")
    if is_long.sum() >= 8 and matching(written[is_long], rf"\d{{{_EXCEL_DIGITS}}}0+").all():
        return is_long, "Excel"
    return None
