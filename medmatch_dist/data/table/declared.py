"""Applying the keys ``missing_codes`` and ``not_missing`` to a table that has just been read."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags
from medmatch_dist.data import numerals
from medmatch_dist.data.checks.labels import matching
from medmatch_dist.data.files import Declared, TableKeys
from medmatch_dist.data.table.cells import as_label, column_key
from medmatch_dist.data.table.table import Table
from medmatch_dist.errors import InputError, listing


def with_declared_values(table: Table, keys: TableKeys) -> Table:
    """Return the table with its declared codes blank, and with a record of its real values."""
    for column, values in _by_column(table, keys.not_missing).items():
        if "" in values:
            raise InputError(
                f"{table.source}: an empty cell is always missing. Change not_missing."
            )
        table.reading.not_missing[column_key(column)] = frozenset(values)
    codes = _by_column(table, keys.missing_codes)
    if not codes:
        return table
    frame, counts = table.frame.copy(), []
    for position, (name, cells) in enumerate(table.frame.items()):
        own = codes.get(name, [])
        if both := sorted(table.reading.not_missing.get(column_key(name), frozenset()) & set(own)):
            raise InputError(
                f"{table.source}, column {name!r}: {both[0]} is in both missing_codes and "
                "not_missing. Keep it in one."
            )
        wanted = [
            *own,
            *(code for code in codes.get("", []) if code not in table.not_missing(name)),
        ]
        if wanted and (flags := _holds(table, name, cells, wanted)).any():
            # A column of integers must not become floats, which would round long ids.
            is_whole = cells.dtype.kind in "biu" and isinstance(cells.dtype, np.dtype)
            frame.isetitem(position, (cells.convert_dtypes() if is_whole else cells).mask(flags))
            counts.append(f"{flags.sum()} values of {name}")
    if counts:
        table.reading.remarks.append(
            f"{table.source}: missing_codes makes {listing(counts, 20)} missing."
        )
    return replace(table, frame=frame)


def _by_column(table: Table, declared: Declared) -> dict[str, list[str]]:
    """Return the values as text, by column. A list for all columns is under the empty name."""
    if not isinstance(declared, dict):
        return {"": [as_label(value) for value in declared]} if declared else {}
    return {
        table.fresh().named(column): [as_label(value) for value in values]
        for column, values in declared.items()
    }


def _holds(table: Table, name: str, cells: pd.Series, codes: Sequence[str]) -> Flags:
    """Flag the cells that hold one of the codes: as text, as a number, or by its value label."""
    labelled = table.reading.value_labels.get(name, {})
    codes = [*codes, *(code for code, label in labelled.items() if label in codes)]
    numbers = [number for code in codes if np.isfinite(number := numerals.value(code, "."))]
    if cells.dtype.kind in "biuf":
        is_float32 = str(cells.dtype).lower() in ("float32", "float[pyarrow]")
        wanted = np.array(numbers, np.float32 if is_float32 else float)
        return np.isin(cells.to_numpy(float, na_value=np.nan), wanted)
    rows, distinct = pd.factorize(cells.astype("string").fillna("").str.strip())
    texts = np.asarray(distinct, dtype=object)
    found = np.array(distinct.isin(codes))
    # Leading zeros make an id or a diagnosis, such as 099, which is not the code 99.
    is_number = matching(texts, r"[^\pL]*\d[^\pL]*") & ~matching(texts, r"0\d.*")
    values = numerals.readings(texts[is_number].tolist())[table.reading.decimal or "."]
    found[is_number] |= np.isin(values, numbers)
    return found[rows]
