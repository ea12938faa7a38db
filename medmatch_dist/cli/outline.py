"""What ``medmatch check`` prints: first any warnings, and then what the job reads and would do."""

from collections.abc import Iterable

import pandas as pd

from medmatch_dist.job.base import Job
from medmatch_dist.report.disclosure import masked, without_small_cells
from medmatch_dist.report.text import printable, render_table
from medmatch_dist.result import MANUAL_HINT
from medmatch_dist.runtime.execution import WorkerOptions

_MOST_ROWS = 20  # of markets that are listed one by one
_MOST_LINES = 60  # of any list but the warnings


def render_outline(job: Job, in_full: bool = False) -> str:
    """Describe a job that has been read. Unless `in_full` is set, long lists are cut short."""
    table, lists = job.outline()
    lines = {
        title: [printable(masked(item, job.min_cell)) for item in items]
        for title, items in lists.items()
    }
    forecast, workers = job.forecast(), WorkerOptions().local_workers
    warnings = [each.with_code for each in forecast.warnings(workers)] + lines.pop("Warnings", [])
    parts = [f"{_titled('Warnings', warnings)}\n{MANUAL_HINT}" if warnings else "No warnings."]
    table = without_small_cells(table, job.min_cell)
    if "market" in table and len(table) > _MOST_ROWS and not in_full:
        parts.append(_summary(table))
    elif len(table) > _MOST_LINES and not in_full:  # the designs of a study
        parts.append(f"{render_table(table[:_MOST_LINES])}\n{_more(len(table))}")
    else:
        parts.append(render_table(table))
    for title, items in lines.items():
        if len(items) > _MOST_LINES and not in_full:
            items[_MOST_LINES:] = [_more(len(items))]
        parts.append(_titled(title, items))
    parts.append(_titled("Time and memory", [forecast.describe(workers)]))
    return "\n\n".join(filter(None, parts))


def _more(count: int) -> str:
    return f"... and {count - _MOST_LINES:,} more. --all lists them."


def _titled(title: str, items: Iterable[str]) -> str:
    lines = [f"  {item}" for item in items]
    return "\n".join([f"{title}:", *lines]) if lines else ""


def _summary(markets: pd.DataFrame) -> str:
    """Count the markets, and give the range of each of their figures."""
    heading = f"{markets['market'].nunique():,} markets"
    if "year" in markets:
        years = markets["year"].nunique()
        heading += f" in {years:,} year{'s' * (years > 1)}, which make {len(markets):,} rows"
    figures = markets.select_dtypes("number").astype(float)
    ranges = figures.agg(["min", "median", "max"]).T.rename_axis("in a market").reset_index()
    text = f"{heading}. --all lists them.\n{render_table(ranges)}"
    if figures.isna().all(axis=1).any():
        text += "\nThese figures leave out the markets that report.min_cell makes blank."
    return text
