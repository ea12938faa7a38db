"""Suppressing figures that rest on only a few people, in every output but ``result.json``."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from medmatch_dist.report.rare_terms import RareTerms
from medmatch_dist.report.settings import Report
from medmatch_dist.result import Result
from medmatch_dist.workflow.small_cells import SmallCells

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
_COUNT_IN_TEXT = re.compile(
    r"(?<![\w.,])\d+(?= (of [\d,]+ |of )?"
    r"(residents|patients|people|respondents|rows|values|physicians|physician-years)\b)"
)

_ROWS_IN_TEXT = re.compile(r", rows? (\d+(?:, \d+)*)(?: and (\d+) more)?:")
_RANGE_IN_TEXT = re.compile(r"while all others are from \S+ to \S+\.")
_EXAMPLE_IN_TEXT = re.compile(r" such as ('.*?'|\".*?\")(?=, which are fitted as)")
_NO_COUNTS = (
    "min_cell cannot hide the coefficients of rare categories, because this run was saved without "
    "their counts. Run its job again into the same folder with report.min_cell set, which adds "
    "them and estimates nothing."
)


def min_cell_of(result: Result) -> int:
    """Return the ``min_cell`` of the job that produced this result."""
    return Report.of(result).min_cell


def suppressed(result: Result, min_cell: int) -> Result:
    """Return the result with counts below `min_cell` hidden in its tables, notes and warnings."""
    if min_cell <= 1:
        return result
    groups = result.job.get("spec", {}).get("human_capital_sd_by")
    rare_terms = partial(RareTerms, min_cell, groups, result.people_by_term or {})
    tables, analyses = {}, {}
    warnings: dict[str, str] = {}
    for name, record in result.analyses.items():
        rare = rare_terms(record.get("people_by_term", {}))
        analyses[name] = record | {
            key: [masked(rare.masked(text), min_cell) for text in record[key]]
            for key in ("notes", "warnings")
        }
        warnings |= dict(zip(record["warnings"], analyses[name]["warnings"], strict=True))
        for label, about in record["tables"].items():
            declared = SmallCells(**about["small_cells"]) if "small_cells" in about else None
            tables[label] = without_small_cells(result.tables[label], min_cell, declared, rare)
        tables |= _alike_by_location({label: tables[label] for label in record["tables"]})
    rare = rare_terms()
    for label in result.tables.keys() - tables.keys():
        tables[label] = without_small_cells(result.tables[label], min_cell, rare=rare)
    shown = [warnings.get(t) or masked(rare.masked(t), min_cell) for t in result.warnings]
    note = f"Rows that rest on fewer than {min_cell} people, or would give those away, are blank."
    return replace(
        result,
        tables={label: tables[label] for label in result.tables},
        warnings=shown + [_NO_COUNTS] * (result.is_estimated and result.people_by_term is None),
        notes=[note, *(masked(rare.masked(text), min_cell) for text in result.notes)],
        analyses=analyses,
    )


def _alike_by_location(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Blank a location in an analysis's tables that count no patients, if another has it blank."""
    keys = ["market", "location"]
    located = {label: table for label, table in tables.items() if set(keys) <= set(table)}
    blank = {
        tuple(place)
        for table in located.values()
        if "patients" in table
        for place in table.loc[table["patients"].isna(), keys].to_numpy()
    }
    return {
        label: _blanked(table, table[keys].apply(tuple, axis=1).isin(blank), ())
        for label, table in located.items()
        if blank and len(table) and "patients" not in table
    }


def masked(text: str, min_cell: int) -> str:
    """Replace each small count of people in a note or a warning by "fewer than `min_cell`".

    A list of rows is a count too, and says whose value is quoted. The ends of a column's range, and
    an example of its dates or measurements, are each one person's value, and are left out.
    """

    def rows(found: re.Match[str]) -> str:
        count = found[1].count(",") + 1 + int(found[2] or 0)
        return f", fewer than {min_cell} of its rows:" if count < min_cell else found[0]

    if min_cell > 1:
        text = _RANGE_IN_TEXT.sub("which stands apart from all others.", text)
        text = _EXAMPLE_IN_TEXT.sub("", text)
    text = _ROWS_IN_TEXT.sub(rows, text)
    return _COUNT_IN_TEXT.sub(
        lambda n: f"fewer than {min_cell}" if 0 < int(n[0]) < min_cell else n[0], text
    )


def without_small_cells(
    table: pd.DataFrame,
    min_cell: int,
    declared: SmallCells | None = None,
    rare: RareTerms | None = None,
) -> pd.DataFrame:
    """Blank the numbers in each row that rests on some people, but fewer than `min_cell`."""
    declared = declared or SmallCells(smooth="density" in table)
    counts = _counts_of_people(table, declared.counts)
    if declared.smooth:  # a density that was saved without its counts is left out altogether
        return table[(counts >= min_cell - 1e-6).all(axis=1) & (counts.shape[1] > 0)]
    if {"min", "max"} <= set(table):  # each is one person's value
        table = table.assign(min=np.nan, max=np.nan)
    small = ((counts > 1e-6) & (counts < min_cell - 1e-6)).any(axis=1)
    if small.any():
        small = _with_complements(table, small, counts.iloc[:, 0], declared)
    if rare is not None:
        table, small = rare.without_columns(table), small | rare.rows(table)
    return _blanked(table, small, declared.keep)


def _blanked(table: pd.DataFrame, small: pd.Series, keep: Sequence[str]) -> pd.DataFrame:
    if not small.any():
        return table
    shown = table.copy()
    labels = *_LABEL_COLUMNS, *keep, *(["seats"] if "subsidy" in table else [])
    for name, column in table.items():
        if name in ("first_rows", "status"):
            shown[name] = column.mask(small, "suppressed" if name == "status" else "")
        elif column.dtype.kind in "fi" and name not in labels:
            shown[name] = column.astype(float).mask(small)
    return shown


def _with_complements(
    table: pd.DataFrame, small: pd.Series, sizes: pd.Series, declared: SmallCells
) -> pd.Series:
    """Flag enough further rows that no blank one can be worked out from a total."""
    key = next((name for name in ("group", "market") if name in table), None)
    if {"group", "variable", "level"} <= set(table):
        # Levels add up to their group, and groups to "all". A blank in one can call for another.
        before = pd.Series(False, table.index)
        is_size = (table["variable"] == table["variable"].iloc[0]) & (table["level"] == "")
        while not small.equals(before):
            before = small
            for within in ["group", "variable"], ["variable", "level"]:
                small = _with_second_blanks(small, sizes, table[within])
            # The first rows give each group's size, which any of its other rows would give away.
            small = small | table["group"].isin(table["group"][small & is_size])
        return small
    if declared.adds_up:
        return _with_second_blanks(small, sizes, table[list(declared.within)])
    if key == "market" and (
        {"program", "location"} & set(table) or {"bin", "matches"} <= set(table)
    ):
        return _with_second_blanks(small, sizes, table[[key]])
    if key is not None and table[key][small].nunique() == 1:
        others = sizes[~small & (table[key] != "all")].dropna()
        if len(others):
            return small | (table[key] == table[key][others.idxmin()])
    return small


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
    for name, column in _SHARES_IN_DATA_TABLES:
        if {name, column} <= set(table):
            counts[f"fewer {column}"] = table[name] * np.minimum(table[column], 1 - table[column])
    return counts
