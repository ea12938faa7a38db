"""ICD-9 codes as they were meant, after a spreadsheet or a program has taken them for numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.data.table import MISSING, Table

_ICD9 = re.compile(r"(\d{3}|V\d{2}|E\d{3})[0-9A-Z]{0,2}")
_NUMBER = re.compile(r"(\d+)(?:\.(\d*))?")


class Diagnoses(NamedTuple):
    """The distinct codes of a column, in capitals and without their dots.

    Attributes:
        rows: Each row's position in `readings`.
        readings: For each code, what it may have been before it lost any zeros, the likeliest
            first. A missing code has none.
        is_foreign: Whether each code lacks the form of an ICD-9 code.
    """

    rows: Ints
    readings: list[list[str]]
    is_foreign: Flags


def read_diagnoses(table: Table, column: str) -> Diagnoses:
    """Read a column of diagnoses. Its codes as a whole show whether zeros may have been lost."""
    rows, written, is_number = table.codes(column, use_labels=_labels_are_codes(table, column))
    texts = [re.sub(r"^(\w+),(\d{1,2})$", r"\1.\2", code.upper()) for code in written]
    numerals = [_NUMBER.fullmatch(text) for text in texts]
    heads = [numeral[1] for numeral in numerals if numeral]
    # No code has fewer than three digits before its dot, or a dot after more than three. Text
    # that has such codes, and no leading zero, was a column of numbers before it was saved.
    has_zeros = any(head[0] == "0" and len(head) > 2 for head in heads)
    was_numeric = not has_zeros and any(
        numeral and (len(numeral[1]) < 3 or (len(numeral[1]) > 3 and numeral[2] is not None))
        for numeral in numerals
    )
    is_dotted = any(numeral and (numeral[2] or "").strip("0") for numeral in numerals)
    is_undotted = any(len(head) > 3 for head in heads)
    readings = []
    for text, numeral, number in zip(texts, numerals, is_number, strict=True):
        if not numeral:
            readings.append([] if text in MISSING else [text.replace(".", "")])
            continue
        head, tail = numeral[1].zfill(3), numeral[2] or ""
        is_bare = len(head) == 3 and is_dotted and not tail and not has_zeros
        if tail.strip("0") or not (number or was_numeric or is_bare):
            readings.append([head + tail if len(head) == 3 else head])
        elif len(head) == 3 and is_dotted:
            readings.append([head + "0", head + tail])
        elif is_undotted:
            readings.append([head, head.zfill(4), head.zfill(5)])
        else:
            readings.append([head, head + "0"])
    is_foreign = [bool(each) and not _ICD9.fullmatch(each[0]) for each in readings]
    return Diagnoses(rows, readings, np.array(is_foreign))


def _labels_are_codes(table: Table, column: str) -> bool:
    """Whether value labels hold the codes, as after Stata's `encode`, and not diseases' names."""
    labels = pd.Series(table.reading.written_labels.get(table.named(column), {}), dtype=str)
    return bool(labels.str.match(r"[VEve]?\d\d").sum() > len(labels) / 2)
