"""Suppressing figures that rest on only a few people, in every output but ``result.json``."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.result import Result
from medmatch_dist.settings import Settings
from medmatch_dist.workflow.small_cells import SmallCells

# The columns that count people, in any table.
_COUNT_COLUMNS = (
    *("residents", "unmatched", "patients", "matches", "rows", "observations"),
    *("count", "last_count", "imputed", "known", "respondents"),
)
_LABEL_COLUMNS = ("bin", "column", "subsidy", "year")  # numbers that only label a row, and stay
_COUNT_IN_TEXT = re.compile(
    r"(?<![\w.,])\d+(?= (of [\d,]+ |of )?"
    r"(residents|patients|people|respondents|rows|values|physicians|physician-years)\b)"
)

_ROWS_IN_TEXT = re.compile(r", rows? (\d+(?:, \d+)*)(?: and (\d+) more)?:")


class Report(Settings):
    section = "report"

    min_cell: int = Field(default=0, ge=0)


def min_cell_of(result: Result) -> int:
    """Return the ``min_cell`` of the job that produced this result."""
    return int(result.job.get("report", {}).get("min_cell", 0))


def suppressed(result: Result, min_cell: int) -> Result:
    """Return the result with counts below `min_cell` hidden in its tables, notes and warnings."""
    if min_cell <= 1:
        return result
    analyses = {
        name: record
        | {key: [masked(t, min_cell) for t in record[key]] for key in ("notes", "warnings")}
        for name, record in result.analyses.items()
    }
    note = f"Rows that rest on fewer than {min_cell} people, or would give those away, are blank."
    declared = {
        name: SmallCells(**about["small_cells"])
        for record in result.analyses.values()
        for name, about in record["tables"].items()
        if "small_cells" in about
    }
    return replace(
        result,
        tables={
            name: without_small_cells(table, min_cell, declared.get(name))
            for name, table in result.tables.items()
        },
        warnings=[masked(text, min_cell) for text in result.warnings],
        notes=[note, *(masked(text, min_cell) for text in result.notes)],
        analyses=analyses,
    )


def masked(text: str, min_cell: int) -> str:
    """Replace each small count of people in a note or a warning by "fewer than `min_cell`".

    A list of rows is a count too, and says whose value is quoted.
    """

    def rows(found: re.Match[str]) -> str:
        count = found[1].count(",") + 1 + int(found[2] or 0)
        return f", fewer than {min_cell} of its rows:" if count < min_cell else found[0]

    text = _ROWS_IN_TEXT.sub(rows, text)
    return _COUNT_IN_TEXT.sub(
        lambda n: f"fewer than {min_cell}" if 0 < int(n[0]) < min_cell else n[0], text
    )


def without_small_cells(
    table: pd.DataFrame, min_cell: int, declared: SmallCells | None = None
) -> pd.DataFrame:
    """Blank the numbers in each row that counts some people, but fewer than `min_cell`."""
    declared = declared or SmallCells()
    counts = _counts_of_people(table, declared.counts)
    if declared.smooth:
        return table[(counts >= min_cell - 1e-6).all(axis=1)]
    small = ((counts > 1e-6) & (counts < min_cell - 1e-6)).any(axis=1)
    if not small.any():
        return table
    sizes = counts.iloc[:, 0]
    key = next((name for name in ("group", "market") if name in table), None)
    if declared.adds_up:
        small = _with_second_blanks(small, sizes, table[list(declared.within)])
    elif key == "market" and ("program" in table or {"bin", "matches"} <= set(table)):
        small = _with_second_blanks(small, sizes, table[[key]])
    elif key is not None and table[key][small].nunique() == 1:
        # One blank could be worked out from the total, so the next smallest goes too.
        others = sizes[~small & (table[key] != "all")].dropna()
        if len(others):
            small |= table[key] == table[key][others.idxmin()]
    shown = table.copy()
    for name, column in table.items():
        if name == "first_rows":
            shown[name] = column.mask(small, "")
        elif column.dtype.kind in "fi" and name not in (*_LABEL_COLUMNS, *declared.keep):
            shown[name] = column.astype(float).mask(small)
    return shown


def _with_second_blanks(small: pd.Series, sizes: pd.Series, within: pd.DataFrame) -> pd.Series:
    """Flag the next smallest row too, in each group of rows that add up and have one blank.

    A row of nobody would hide nothing, so it is not chosen.
    """
    groups = [column for _, column in within.items()] or [pd.Series(0, small.index)]
    alone = small.groupby(groups).transform("sum") == 1
    others = sizes[alone & ~small & (sizes > 0)]
    return small | small.index.isin(others.groupby(groups).idxmin())


def _counts_of_people(table: pd.DataFrame, declared: Sequence[str]) -> pd.DataFrame:
    """Return every count of people that each row states or implies.

    A row with a count n and a share p implies a group of n * min(p, 1 - p) people.
    """
    names = dict.fromkeys([*declared, *_COUNT_COLUMNS])
    counts = table[[n for n in names if n in table and table[n].dtype.kind in "fi"]].astype(float)
    shares = {"patients": table["observed"]} if {"patients", "observed"} <= set(table) else {}
    if {"residents", "matches"} <= set(counts):
        counts["not matched"] = counts["residents"] - counts["matches"]
    if {"matches", "term", "observed"} <= set(table):
        # The mean of a term of zeros and ones, times the number of matches, is a whole number.
        total = counts["matches"] * table["observed"]
        shares["matches"] = table["observed"].where(np.isclose(total, total.round(), rtol=0))
    for prefix in "", "last_":
        if {f"{prefix}count", f"{prefix}mean", f"{prefix}sd"} <= set(table):
            count, mean, sd = (table[prefix + name] for name in ("count", "mean", "sd"))
            variance = mean * (1 - mean) * count / (count - 1).clip(1)
            # Only a variable of zeros and ones has this variance, and then its mean is a share.
            shares[f"{prefix}count"] = mean.where(np.isclose(sd**2, variance, rtol=1e-6))
    for name, share in shares.items():
        counts[f"fewer {name}"] = counts[name] * np.minimum(share, 1 - share)
    return counts
