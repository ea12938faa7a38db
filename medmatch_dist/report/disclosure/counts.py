"""Finding small counts in one table by the names of its columns, and blanking rows.

This is all that can be done for a table whose rows do not say which people they rest on, such as
that of a user's own analysis.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from medmatch_dist.workflow.small_cells import SmallCells

ROUNDING = 1e-6  # a count that is this near to 0 or to min_cell is taken to equal it
# Counts and their shares in tables of the data, which have no caption that could declare them.
_SHARES_IN_DATA_TABLES = (
    ("matches", "in_market"),
    ("matches", "in_sample"),
    ("known", "share_mostly_fees"),
)
# The columns that count people, in any table.
_COUNT_COLUMNS = (
    *("residents", "unmatched", "patients", "matches", "rows", "observations"),
    *("count", "last_count", "imputed", "known", "respondents"),
)
_LABEL_COLUMNS = ("bin", "column", "subsidy", "year")  # numbers that only label a row, and stay


def is_few(counts: np.ndarray, min_cell: int) -> np.ndarray:
    return (counts > ROUNDING) & (counts < min_cell - ROUNDING)


def without_small_cells(table: pd.DataFrame, min_cell: int) -> pd.DataFrame:
    """Blank the rows of few people in a table that stands alone."""
    counts = counts_of_people(table)
    small = is_few(counts.to_numpy(), min_cell).sum(axis=1) > 0
    return blanked(table, with_second_blank(small, counts))


def with_second_blank(small: np.ndarray, counts: pd.DataFrame) -> np.ndarray:
    """If only one row is flagged, flag the next smallest too, so that no total gives it away."""
    if small.sum() != 1 or not counts.shape[1]:
        return small
    sizes = counts.iloc[:, 0].to_numpy()
    others = np.flatnonzero(~small & (sizes > 0))
    return small | np.isin(np.arange(len(small)), others[np.argsort(sizes[others])[:1]])


def thick_part(
    table: pd.DataFrame, min_cell: int, declared: SmallCells, hides_people: bool
) -> pd.DataFrame:
    """The points of a density or a smoothed curve that have enough people near them.

    The counts of two neighbouring points can differ by one person in a density, and by one hidden
    place in a curve, so they are then blank. A density that was saved without its counts is left
    out altogether.
    """
    counts = counts_of_people(table, declared.counts)
    is_thick = (counts >= min_cell - ROUNDING).all(axis=1) & (counts.shape[1] > 0)
    blank = [name for name in counts if name in table and (hides_people or "density" in table)]
    return table[is_thick].assign(**dict.fromkeys(blank, np.nan))


def blanked(table: pd.DataFrame, rows: np.ndarray, columns: Sequence[str] = ()) -> pd.DataFrame:
    """Blank the flagged rows in these columns or, by default, in all that hold figures."""
    if not rows.any():
        return table
    shown = table.copy()
    labels = *_LABEL_COLUMNS, *(["seats"] if "subsidy" in table else [])
    for name, column in table.items():
        if columns and name not in columns:
            continue
        if name in ("first_rows", "status"):
            shown[name] = column.mask(rows, "suppressed" if name == "status" else "")
        elif column.dtype.kind in "fi" and name not in labels:
            shown[name] = column.astype(float).mask(rows)
    return shown


def counts_of_people(table: pd.DataFrame, declared: Sequence[str] = ()) -> pd.DataFrame:
    """Return every count of people that each row states or implies.

    A row with a count n and a share p implies a group of n * min(p, 1 - p) people.
    """
    names = dict.fromkeys([*declared, *_COUNT_COLUMNS])
    counts = table[[n for n in names if n in table and table[n].dtype.kind in "fi"]].astype(float)
    shares = {"patients": table["observed"]} if {"patients", "observed"} <= set(table) else {}
    for whole in {"residents", "patients"} & set(counts) if "matches" in counts else ():
        counts["not matched"] = counts[whole] - counts["matches"]
    for prefix in "", "last_":
        if {f"{prefix}count", f"{prefix}mean", f"{prefix}sd"} <= set(table):
            count, mean, sd = (table[prefix + name] for name in ("count", "mean", "sd"))
            variance = mean * (1 - mean) * count / (count - 1).clip(1)
            # Only a variable of zeros and ones has this variance, and then its mean is a share.
            shares[f"{prefix}count"] = mean.where(np.isclose(sd**2, variance, rtol=1e-6))
    for name, share in shares.items():
        counts[f"fewer {name}"] = counts[name] * np.minimum(share, 1 - share)
    for name, column in _SHARES_IN_DATA_TABLES:
        if {name, column} <= set(table):
            counts[f"fewer {column}"] = table[name] * np.minimum(table[column], 1 - table[column])
    return counts
