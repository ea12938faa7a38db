"""The files that show a result: tables, figures and the report."""

from collections.abc import Mapping

import pandas as pd

from medmatch_dist.report.assumptions import comparison_note, table_notes
from medmatch_dist.report.comparison import side_by_side, tidy_comparison
from medmatch_dist.report.disclosure import min_cell_of, suppressed
from medmatch_dist.report.html import render_comparison, render_html
from medmatch_dist.report.markup import render_latex, render_markdown
from medmatch_dist.report.text import render_csv
from medmatch_dist.result import Result
from medmatch_dist.storage import Location

_MARKUP = {"md": render_markdown, "tex": render_latex}
_FIGURE_FORMATS = "pdf", "png"


def write_views(
    result: Result, folder: Location, figures: bool = False, min_cell: int | None = None
) -> None:
    """Write a result's tables and ``report.html``.

    The PDF and PNG figures are slow to draw. They are written only if `figures` is set, or if the
    folder has figures that would otherwise be out of date. `min_cell` overrides the job's own.
    """
    shown = suppressed(result, min_cell_of(result) if min_cell is None else min_cell)
    notes = table_notes(shown)
    for name, table in shown.tables.items():
        (folder / "tables" / f"{name}.csv").write(render_csv(table))
        for suffix, render in () if name == "covariance" else _MARKUP.items():
            (folder / "tables" / f"{name}.{suffix}").write(render(table, notes.get(name, "")))
    page, drawn = render_html(shown, result.tables.get("markets"))
    (folder / "report.html").write(page)
    if figures or (folder / "figures").names():
        from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

        for name, (drawing, table) in drawn.items():
            for suffix in _FIGURE_FORMATS:
                file = folder / "figures" / f"{name}.{suffix}"
                file.write(render_figure(drawing, table, suffix))


def remove_stale(old: Result, new: Result, folder: Location) -> None:
    """Delete the old result's tables and figures that the new one lacks. Users' own files stay."""
    for name in old.tables.keys() - new.tables.keys():
        for suffix in "csv", *_MARKUP:
            (folder / "tables" / f"{name}.{suffix}").remove()
    if (folder / "figures").names():
        _, old_figures = render_html(old, draw=False)
        _, new_figures = render_html(new, draw=False)
        for name in old_figures.keys() - new_figures.keys():
            for suffix in _FIGURE_FORMATS:
                (folder / "figures" / f"{name}.{suffix}").remove()


def write_comparison(results: Mapping[str, Result], folder: Location) -> None:
    """Write several runs side by side, as CSV, Markdown, LaTeX and HTML."""
    tidy = tidy_comparison(results)
    table: pd.DataFrame = side_by_side(tidy)
    (folder / "comparison.csv").write(render_csv(tidy))
    for suffix, render in _MARKUP.items():
        (folder / f"comparison.{suffix}").write(render(table, comparison_note(results)))
    (folder / "comparison.html").write(render_comparison(table, results))
