"""Tables as plain text and as CSV."""

import math
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from medmatch_dist.result import Result
from medmatch_dist.stats.p_values import p_value_text

_MOST_ROWS = 60
_WIDTH = 100
_FORMULA_START = ("=", "+", "-", "@", "\t", "\r")
# Control characters, and the few others that XML or UTF-8 cannot hold.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


class Number(str):
    """A number that is already formatted as text, and is still to be aligned as a number."""


def holds_numbers(column: pd.Series) -> bool:
    return column.dtype.kind in "fi" or any(isinstance(value, Number) for value in column[:1])


def cell(value: Any) -> str:
    """Format a value for reading, with four significant digits, and a dash for NaN."""
    if isinstance(value, float):
        if math.isnan(value):
            return "-"
        whole = abs(value) < 1e12 and (abs(value) >= 999.95 or value.is_integer())
        # Adding 0.0 turns -0.0 into 0.0.
        return f"{value + 0.0:,.0f}" if whole else f"{value:#.4g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def printable(text: str) -> str:
    """Escape control characters, which could control a terminal or break a file."""
    return _CONTROL.sub(lambda found: repr(found[0])[1:-1], text)


def render_table(table: pd.DataFrame) -> str:
    """Format a table in aligned columns, with text to the left and numbers to the right."""
    columns = []
    for label, column in table.items():
        is_p_value = str(label).endswith("p_value") and column.dtype.kind == "f"
        values = map(p_value_text if is_p_value else cell, column.tolist())
        cells = [printable(text) for text in (str(label), *values)]
        width = max(map(len, cells))
        align = str.rjust if holds_numbers(column) else str.ljust
        columns.append([align(text, width) for text in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def render_result(result: Result, truth: Mapping[str, float] | None = None) -> str:
    """Format the estimates, if there are any, and then each analysis's first main table."""
    parts = [_render_estimates(result, truth)] if result.is_estimated else []
    for record in result.analyses.values():
        main_tables = [name for name, about in record["tables"].items() if not about["detail"]]
        if not main_tables:
            continue
        name = main_tables[0]
        table = result.tables[name]
        text = f"{record['title']} ({name}):\n{render_table(table[:_MOST_ROWS])}"
        if len(table) > _MOST_ROWS:
            text += f"\n... and {len(table) - _MOST_ROWS:,} more rows"
        parts.append(text)
        if record["settings"]["kind"] == "dollars":
            parts += [new for new in _assumed_tastes(result) if new not in "".join(parts)]
    return "\n\n".join(parts)


def _render_estimates(result: Result, truth: Mapping[str, float] | None) -> str:
    """Format the parameters and the model's main figures, beside `truth` if it is known."""
    parameters = result.tables["parameters"].copy()
    if (parameters.status == "estimated").all():
        del parameters["status"]
    if truth:
        parameters.insert(1, "truth", parameters["name"].map(truth))
    parts = [render_table(parameters)]
    if assumed := result.diagnostics.get("assumed_direction"):
        parts.append(textwrap.fill(printable(assumed), _WIDTH, break_on_hyphens=False))
    if "ratios" in result.tables and result.model == "match":
        ratios = result.tables["ratios"].copy()
        denominator = ratios.pop("relative_to").iloc[0]
        if truth:
            ratios.insert(1, "truth", ratios["name"].map(truth) / truth[denominator])
        parts.append(f"Relative to {printable(denominator)}:\n{render_table(ratios)}")
        parts += _assumed_tastes(result)
    if "totals" in result.tables and result.model == "shortage":
        shown = ["group", "markets", "in_shortage", "excess_demand", "lower", "upper"]
        if "excess_people" in result.tables["totals"]:
            shown[3:] = ["excess_people", "people_lower", "people_upper"]
        parts.append(render_table(result.tables["totals"][shown]))
    if matches := result.work.get("simulated_matches"):
        parts.append(f"Objective {cell(result.objective)}, after {matches:,} simulated matches.")
    if not math.isnan(result.log_likelihood):
        parts.append(f"Log likelihood {result.log_likelihood:,.4f}.")
    return "\n\n".join(parts)


def _assumed_tastes(result: Result) -> list[str]:
    """Return a paragraph on what ratios and dollars assume about tastes, if the result has one."""
    assumes = result.diagnostics.get("assumes_no_idiosyncratic_tastes")
    return [textwrap.fill(printable(assumes), _WIDTH, break_on_hyphens=False)] if assumes else []


def render_csv(table: pd.DataFrame) -> str:
    """Format a table as CSV, at full precision.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """

    def escaped(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_START) else value

    return table.map(escaped).rename(columns=escaped).to_csv(index=False, lineterminator="\n")
