"""The checks that a column gets when it is read as amounts, as ids or as a category.

What is surely wrong is refused, wherever the column is read. What is only doubtful draws a warning,
and is looked for only while warnings are being collected. `data.checks` has the tests themselves.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.data.checks import codes, labels, thousands, totals
from medmatch_dist.data.checks.collector import is_collecting, is_first_check
from medmatch_dist.data.files import setting
from medmatch_dist.data.habits import quoted
from medmatch_dist.data.table.cells import as_label
from medmatch_dist.data.table.unchecked import Distinct, UncheckedTable
from medmatch_dist.data.warning_kinds.missing import MISSING_CODE, MISSING_CODE_AS_ID, NON_ANSWER
from medmatch_dist.data.warning_kinds.values import (
    AMOUNTS_AS_LEVELS,
    ROUNDED_IDS,
    THOUSANDS_MARK,
    TOTAL_BY_NAME,
    TOTAL_BY_SUM,
    TWO_SPELLINGS,
)
from medmatch_dist.errors import listing

Comparison = Callable[[Floats], Flags]
"""A comparison of a column with a number, as a function of the column's values."""


def amounts(
    table: UncheckedTable, column: str, values: Floats, comparison: Comparison | None
) -> None:
    """Check a column that has been read as numbers."""
    suspects = []
    if table.named(column) in table.reading.value_labels:
        suspects = _labelled_codes(table, column, values, comparison is not None)
    if not is_collecting():
        return
    _warn_of_thousands(table, column, values)
    real = table.not_missing(column)
    suspects = sorted({*suspects, *codes.outlying_codes(values)})
    is_rest = ~np.isin(values, suspects)
    suspects = [code for code in suspects if as_label(code) not in real]
    if comparison is not None and suspects:
        outcomes = np.unique(comparison(values[is_rest]))
        suspects = [code for code in suspects if comparison(np.array([code]))[0] in outcomes]
    if suspects and is_rest.any():
        _warn_of_codes(table, column, values, suspects, values[is_rest])
    names = sorted(table.reading.id_columns)
    id_cells = (table.frame[name] for name in names if name in table.frame)
    if table.named(column) not in names and (
        (rows := totals.summing_rows(values, id_cells)) is not None
    ):
        table.warn(TOTAL_BY_SUM, column, rows)


def _warn_of_thousands(table: UncheckedTable, column: str, values: Floats) -> None:
    if np.abs(values).max() < 50 or not thousands.could_be_thousands(values):
        return
    cells, has_three_places = table.cells(column), np.zeros(len(table), dtype=bool)
    if cells.dtype.kind not in "biuf":
        found = cells.astype("string").str.contains(r"[0-9][.,][0-9]{3}(?:[^0-9]|$)")
        has_three_places = found.to_numpy(bool, na_value=False)
    if (rows := thousands.misread_rows(values, has_three_places)) is not None:
        table.warn(THOUSANDS_MARK, column, rows)


def _warn_of_codes(
    table: UncheckedTable, column: str, values: Floats, suspects: list[float], rest: Floats
) -> None:
    rows, texts = np.isin(values, suspects), [as_label(code) for code in suspects]
    names = table.reading.value_labels.get(table.named(column), {})
    shown = " or ".join(f"{text} ({names[text]!r})" if text in names else text for text in texts)
    table.warn(
        MISSING_CODE,
        column,
        rows,
        topic="codes",
        value=shown,
        low=rest.min(),
        high=rest.max(),
        how_to_declare_it=table.declaration("missing_codes", column, texts),
    )


def _labelled_codes(
    table: UncheckedTable, column: str, values: Floats, is_compared: bool
) -> list[float]:
    """Refuse the labelled values that are surely not amounts, and return the doubtful ones.

    Where only some values have a label, those are codes. Where all have one, a code is known by a
    label such as "Refused" at an end of the scale, or by being like -9. It is sure if it is also
    apart from the scale, unless the column is only compared with a number.
    """
    names, real = table.reading.value_labels[table.named(column)], table.not_missing(column)
    levels = np.unique(values)
    texts = [as_label(level) for level in levels]
    has_label = np.array([names.get(text, text) != text for text in texts])
    is_suspect = np.array([text not in real and names.get(text) not in real for text in texts])
    doubtful = np.zeros(len(levels), dtype=bool)
    if has_label.all():
        is_code = np.array([codes.means_no_answer(names[text]) for text in texts])
        is_code |= np.isin(levels, codes.outlying_codes(values)) & (levels < 0)
        scale = levels[~is_code]
        if not len(scale):
            return []
        distance = np.maximum(scale[0] - levels, levels - scale[-1])
        doubtful = is_suspect & is_code & (distance > 0) & ((distance > 1) | (len(scale) > 1))
        is_apart = (levels < 0) & (scale[0] >= 0) & (len(scale) > 1)
        is_apart |= distance > np.count_nonzero(doubtful) * np.diff(scale).max(initial=1)
        sure = doubtful & is_apart & (not is_compared)
    else:
        sure = is_suspect & has_label
    if sure.any():
        wrong = [as_label(level) for level in levels[sure]]
        others = "so it is not an amount" if has_label.all() else "among plain numbers"
        as_amount = setting("codes", f'["{column}"]')
        raise table.error(
            column,
            np.isin(values, levels[sure]),
            f"{wrong[0]} is labelled {names[wrong[0]]!r}, {others}. If it means a missing value, "
            f"{table.declaration('missing_codes', column, wrong[:8])}. If it is an amount too, "
            f"{as_amount}.",
        )
    return levels[doubtful].tolist()


def ids(table: UncheckedTable, column: str, found: Distinct) -> None:
    """Check a column that has been read as ids."""
    is_total = totals.are_totals(found.labels)
    if is_total.any() and not is_total.all():
        raise table.error(
            column,
            is_total[found.codes],
            f"{found.labels[is_total][0]!r} is a total, and not data. Remove the row or, if that "
            "is a true name, rename it.",
        )
    if not _is_new(table, column, "ids"):
        return
    _warn_of_totals(table, column, found, totals.are_likely_totals(found.labels))
    _warn_of_lost_digits(table, column, found)
    _warn_of_spellings(table, column, found)
    is_code = labels.matching(found.labels, codes.ID_CODE)
    if is_code.any() and not labels.matching(found.labels[~is_code], r"-\d+").any():
        texts = sorted(set(found.labels[is_code]) - table.not_missing(column))
        if texts:
            table.warn(
                MISSING_CODE_AS_ID,
                column,
                np.isin(found.labels, texts)[found.codes],
                topic="codes",
                id=texts[0],
                how_to_declare_it=table.declaration("not_missing", column, texts),
            )


def levels(table: UncheckedTable, column: str, found: Distinct) -> None:
    """Check a column that has been read as a category, or as labels to group rows by."""
    if _is_new(table, column, "levels"):
        # Beside "partial", as of a knee replacement, "total" is a kind and not a sum.
        if not labels.matching(found.labels, "(?i).*(partial|none).*").any():
            _warn_of_totals(table, column, found, totals.are_totals(found.labels))
        _warn_of_lost_digits(table, column, found)
        _warn_of_spellings(table, column, found)


def implicit_category(table: UncheckedTable, column: str) -> None:
    """Check a column that a formula takes for a category, although it does not say ``C()``."""
    found, explicit = table.distinct(column), f"C({quoted(column)})"
    if names := table.reading.value_labels.get(table.named(column)):
        real = table.not_missing(column)
        texts = [as_label(cell) for cell in found.raw]
        is_code = np.array(
            [codes.means_no_answer(names.get(text, "")) and text not in real for text in texts]
        )
        if is_code.any() and len(texts) > 2:
            wrong = sorted(np.array(texts)[is_code].tolist())
            table.warn(
                NON_ANSWER,
                column,
                is_code[found.codes],
                topic="codes",
                value=wrong[0],
                label=names[wrong[0]],
                category=explicit,
                how_to_declare_it=table.declaration("missing_codes", column, wrong),
            )
    if table.is_categorical(column) or not (
        amount := labels.kind_of_amount(np.sort(pd.unique(found.labels)))
    ):
        return
    (kind, example), every_row = amount, np.ones(len(table), dtype=bool)
    if kind == "money":
        raise table.error(
            column,
            every_row,
            f"{example!r} is money in a form that is not read as a number, so each amount would "
            f"be a category. Write plain numbers such as 48000, or {explicit} for categories.",
        )
    count = len(set(found.labels))
    is_few = kind == "measurements" and count <= labels.FEW_LEVELS
    may_be_meant = kind in ("dates", "times") or is_few
    table.warn(
        AMOUNTS_AS_LEVELS,
        column,
        every_row,
        amounts=kind,
        example=example,
        count=count,
        plain_form=kind,
        or_keep=may_be_meant,
        category=explicit,
    )


def _is_new(table: UncheckedTable, column: str, use: str) -> bool:
    """Whether this use of the column is yet to be checked on these rows, in any order."""
    return is_first_check((table.source, column, use, len(table), int(table.rows.sum())))


def _warn_of_totals(table: UncheckedTable, column: str, found: Distinct, is_total: Flags) -> None:
    if is_total.any() and not is_total.all():
        table.warn(TOTAL_BY_NAME, column, is_total[found.codes], name=min(found.labels[is_total]))


def _warn_of_lost_digits(table: UncheckedTable, column: str, found: Distinct) -> None:
    stored, rounded = table.frame[table.named(column)].dtype, None
    if stored.kind in "iuf":
        is_float32 = str(stored).lower() in ("float32", "float[pyarrow]")
        numbers = found.raw.astype(float)
        if stored.kind == "f" or np.abs(numbers).max() <= 2**53:
            rounded = labels.rounded_in_storage(numbers, is_float32)
    if rounded is None and stored.kind != "f":
        written = np.array([str(cell).strip() for cell in found.raw], dtype=object)
        rounded = labels.rounded_in_writing(written)
        if rounded is None and labels.matching(found.labels, r"[1-9]\d{0,14}").all():
            rounded = labels.rounded_in_storage(found.labels.astype(float), False)
    if rounded is not None:
        table.warn(ROUNDED_IDS, column, rounded[0][found.codes], reason=rounded[1])


def _warn_of_spellings(table: UncheckedTable, column: str, found: Distinct) -> None:
    positions, names = pd.factorize(found.labels)
    rows = positions[found.codes]
    usual = labels.usual_spellings(names, np.bincount(rows))
    if (is_odd := usual != np.arange(len(names))).any():
        pairs = sorted(zip(names[is_odd], names[usual[is_odd]], strict=True))
        shown = listing((f"{odd!r} beside {common!r}" for odd, common in pairs), 3)
        table.warn(TWO_SPELLINGS, column, is_odd[rows], spellings=shown)
