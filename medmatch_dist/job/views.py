"""The files that show a result: tables, figures and the report."""

from collections.abc import Mapping

import pandas as pd

from medmatch_dist.report.comparison import side_by_side, tidy_comparison
from medmatch_dist.report.disclosure import least_cell, suppressed
from medmatch_dist.report.html import render_comparison, render_html
from medmatch_dist.report.markup import render_latex, render_markdown
from medmatch_dist.report.text import render_csv
from medmatch_dist.result import Result
from medmatch_dist.storage import Location

_TABLES = {"csv": render_csv, "md": render_markdown, "tex": render_latex}
_FIGURES = "pdf", "png"


def write_views(
    result: Result, folder: Location, figures: bool = False, least: int | None = None
) -> None:
    """Figures are slow, so they are written when asked for, or when old ones would be left."""
    shown = suppressed(result, least_cell(result) if least is None else least)
    for name, table in shown.tables.items():
        for suffix in ["csv"] if name == "covariance" else _TABLES:
            (folder / "tables" / f"{name}.{suffix}").write(_TABLES[suffix](table))
    page, drawn = render_html(shown, result.tables.get("markets"))
    (folder / "report.html").write(page)
    if figures or (folder / "figures").names():
        from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

        for name, (drawing, table) in drawn.items():
            for suffix in _FIGURES:
                file = folder / "figures" / f"{name}.{suffix}"
                file.write(render_figure(drawing, table, suffix))


def remove_stale(old: Result, new: Result, folder: Location) -> None:
    """What showed the old result and has no place in the new one. Users' own files stay."""
    for name in old.tables.keys() - new.tables.keys():
        for suffix in _TABLES:
            (folder / "tables" / f"{name}.{suffix}").remove()
    if (folder / "figures").names():
        for name in render_html(old, draw=False)[1].keys() - render_html(new, draw=False)[1].keys():
            for suffix in _FIGURES:
                (folder / "figures" / f"{name}.{suffix}").remove()


def write_comparison(results: Mapping[str, Result], folder: Location) -> None:
    tidy = tidy_comparison(results)
    table: pd.DataFrame = side_by_side(tidy)
    for suffix, render in _TABLES.items():
        (folder / f"comparison.{suffix}").write(render(tidy if suffix == "csv" else table))
    (folder / "comparison.html").write(render_comparison(table, results))
