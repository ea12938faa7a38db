"""Reading a column as numbers."""

from typing import Any

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data import numerals
from medmatch_dist.data.checks.labels import FEW_LEVELS, written_kind
from medmatch_dist.data.files import setting
from medmatch_dist.data.habits import quoted
from medmatch_dist.data.table.unchecked import UncheckedTable
from medmatch_dist.data.warning_kinds.values import AMOUNT_FORMS


def read_numbers(table: UncheckedTable, column: str) -> Floats:
    """Return the column as finite numbers, and refuse any cell that is not one."""
    cells = table.cells(column)
    if cells.dtype.kind in "biuf" and table.named(column) not in table.reading.value_labels:
        values = cells.to_numpy(float, na_value=np.nan, copy=True)
        if np.isfinite(values).all():
            return values
    elif table.reading.decimal == "." and (plain := numerals.plain_numbers(cells)) is not None:
        return plain
    codes, raw, labels = table.distinct(column, complete=True)
    is_text = np.array([isinstance(cell, str) for cell in raw])
    values = np.array([0.0 if t else _float_or_nan(c) for c, t in zip(raw, is_text, strict=True)])
    if is_text.any():
        texts = [cell.strip(" \t\r\n\xa0\ufeff\u200b") for cell in raw[is_text]]
        values[is_text] = _parse_texts(table, column, texts, is_text, codes)
    if (wrong := np.isnan(values)).any():
        raise table.error(
            column,
            wrong[codes],
            f"{labels[wrong][0][:40]!r} is not a number. {_advice(column, labels, wrong)}",
        )
    if not np.isfinite(values).all():
        raise table.error(column, np.isinf(values)[codes], "infinite value. Correct it.")
    return values[codes]


def _advice(column: str, labels: Labels, is_wrong: Flags) -> str:
    """Say how to write the first wrong one of a column's distinct cells as a number."""
    if kind := written_kind(labels[is_wrong][0]):
        return f"Give {AMOUNT_FORMS[kind]}."
    advice = "Write plain numbers such as 1234.5."
    # A term of nothing but text is a category already, so this column is not read as a term.
    if is_wrong.all() or len(labels) > FEW_LEVELS:
        return advice
    term = f"C({quoted(column)})"
    return f"{advice} If the column holds categories, and is a term of a formula, write {term}."


def _parse_texts(
    table: UncheckedTable, column: str, texts: list[str], is_text: Flags, codes: Ints
) -> Floats:
    """Parse a column's distinct texts as numbers, all with the same decimal mark.

    `is_text` flags those texts among the column's distinct cells, and `codes` gives each row's
    distinct cell. They are needed only to name the rows in an error.
    """

    def rows(flags: Flags) -> Flags:
        return np.isin(codes, np.flatnonzero(is_text)[flags])

    reading, found = table.reading, numerals.readings(texts)
    point, comma = found["."], found[","]
    percent = np.array([text.endswith(("%", "%)")) for text in texts])
    if percent.any() and (lacks_percent := ~percent & (np.abs(point) > 0)).any():
        raise table.error(column, rows(lacks_percent), "no % sign, which other rows have. Add it.")
    failures = {mark: np.isnan(values).sum() for mark, values in found.items()}
    if reading.is_declared and reading.decimal:
        return found[reading.decimal]
    with np.errstate(invalid="ignore"):
        differs = np.abs(point - comma) > 0
    # The mark under which fewer cells fail is used, but a comma needs the file's other numbers
    # to agree if some cell would have another value with a point.
    if failures[","] < failures["."] and (reading.decimal == "," or not differs.any()):
        return comma
    if failures["."] < failures[","] or not differs.any():
        return point
    # The column itself does not settle the mark, so the rest of the file must.
    example = texts[int(np.argmax(differs))]
    is_usual = reading.assumes_point and not any("," in text for text in texts)
    mark = reading.decimal or ("." if is_usual else None)
    if mark is None:
        remedy = setting("decimal", '"." or ","')
        raise table.error(
            column,
            rows(differs),
            f"{example!r} could be {point[differs][0]:g} or {comma[differs][0]:g}. Write plain "
            f"numbers, or {remedy}.",
        )
    if mark == "," or "," in example:
        like = "1,234" if "," in example else "1.234"
        reading.remarks.append(
            f"{table.source}, column {column!r}: {like} is read as "
            f"{numerals.value(like, mark):g}, going by the file's other numbers."
        )
    return found[mark]


def _float_or_nan(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan
