"""Suppressing what rests on only a few people, in everything but ``result.json``."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.result import Result
from medmatch_dist.settings import Settings

_COUNTS = (
    *("residents", "unmatched", "patients", "matches", "rows", "observations"),
    *("count", "last_count", "imputed", "known"),
)
_KEYS = ("bin", "column", "subsidy", "year")
_IN_WORDS = re.compile(
    r"(?<![\w.,])\d+(?= (of [\d,]+ |of )?"
    r"(residents|patients|people|respondents|rows|values|physicians|physician-years)\b)"
)


class Report(Settings):
    section = "report"

    min_cell: int = Field(default=0, ge=0)


def least_cell(result: Result) -> int:
    """What its job asked for."""
    return int(result.job.get("report", {}).get("min_cell", 0))


def suppressed(result: Result, least: int) -> Result:
    if least <= 1:
        return result
    analyses = {
        name: record
        | {key: [masked(t, least) for t in record[key]] for key in ("notes", "warnings")}
        for name, record in result.analyses.items()
    }
    note = f"Rows that rest on fewer than {least} people, or would give those away, are blank."
    return replace(
        result,
        tables={name: without_small_cells(table, least) for name, table in result.tables.items()},
        warnings=[masked(text, least) for text in result.warnings],
        notes=[note, *(masked(text, least) for text in result.notes)],
        analyses=analyses,
    )


def masked(text: str, least: int) -> str:
    """A note or a warning, without its small counts."""
    return _IN_WORDS.sub(lambda n: f"fewer than {least}" if 0 < int(n[0]) < least else n[0], text)


def without_small_cells(table: pd.DataFrame, least: int) -> pd.DataFrame:
    counts = _people(table)
    small = ((counts > 1e-6) & (counts < least - 1e-6)).any(axis=1)
    if not small.any():
        return table
    key = next((name for name in ("group", "market") if name in table), None)
    if key is not None and table[key][small].nunique() == 1:
        # One blank could be worked out from the total, so the next smallest goes too.
        others = counts.iloc[:, 0][~small & (table[key] != "all")].dropna()
        if len(others):
            small |= table[key] == table[key][others.idxmin()]
    shown = table.copy()
    for name, column in table.items():
        if name == "first_rows":
            shown[name] = column.mask(small, "")
        elif column.dtype.kind in "fi" and name not in _KEYS:
            shown[name] = column.astype(float).mask(small)
    return shown


def _people(table: pd.DataFrame) -> pd.DataFrame:
    """Every count that a row states, or that its share of a count implies."""
    counts = table[[n for n in _COUNTS if n in table and table[n].dtype.kind in "fi"]].astype(float)
    shares = {"patients": table["observed"]} if {"patients", "observed"} <= set(table) else {}
    for lead in "", "last_":
        if {f"{lead}count", f"{lead}mean", f"{lead}sd"} <= set(table):
            count, mean, sd = (table[lead + name] for name in ("count", "mean", "sd"))
            variance = mean * (1 - mean) * count / (count - 1).clip(1)
            shares[f"{lead}count"] = mean.where(np.isclose(sd**2, variance, rtol=1e-6))  # 0 or 1
    for name, share in shares.items():
        counts[f"fewer {name}"] = counts[name] * np.minimum(share, 1 - share)
    return counts
