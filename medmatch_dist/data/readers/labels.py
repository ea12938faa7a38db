"""Value labels and codes for missing values, as the files of Stata, SPSS and R declare them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.data.files import TableFile, setting
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import listing

Ranges = Sequence[tuple[Any, Any]]
"""The lowest and highest value of each range of codes. A single code is both ends of its range."""


def labelled_table(
    frame: pd.DataFrame,
    file: TableFile,
    source: str,
    labels: Mapping[str, Mapping[Any, str]],
    missing: Mapping[str, Ranges],
) -> Table:
    """Return the table with each column's `labels`, and with its `missing` codes made blank.

    Neither is applied to a column that the job lists under ``codes``.
    """
    table = Table.from_frame(frame, source, file.decimal)
    as_stored = {table.fresh().named(column) for column in file.codes}
    blanked = []
    for column, ranges in missing.items():
        if column not in as_stored and (flags := _within(table.frame[column], ranges)).any():
            table.frame[column] = table.frame[column].mask(flags)
            blanked.append(repr(column))
    if blanked:
        table.reading.remarks.append(
            f"{source}: codes that the file declares to be missing are read as missing, in "
            f"{listing(blanked)}. To use them, {setting('codes', '[...]')}."
        )
    for column, named in labels.items():
        is_missing = _within(pd.Series(list(named)), missing.get(column, ()))
        kept = {
            as_label(code): label
            for (code, label), left_out in zip(named.items(), is_missing, strict=True)
            if not left_out
        }
        if kept and column not in as_stored:
            table.reading.written_labels[column] = kept
            table.reading.value_labels[column] = _unique_labels(kept)
    return table


def _within(cells: pd.Series, ranges: Ranges) -> np.ndarray:
    flags = np.zeros(len(cells), dtype=bool)
    if not ranges:
        return flags
    known = cells[is_known := cells.notna().to_numpy()]
    for lowest, highest in ranges:
        found = known == lowest if lowest == highest else known.between(lowest, highest)
        flags[is_known] |= found.to_numpy(bool)
    return flags


def _unique_labels(labels: Mapping[str, str]) -> dict[str, str]:
    """Return each code's label. A label that several codes share gets the code added to it."""
    texts = {code: as_label(label) for code, label in labels.items()}
    uses = Counter(texts.values())
    return {code: text if uses[text] == 1 else f"{text} ({code})" for code, text in texts.items()}
