"""The files that show a result: tables, figures and the report."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import pandas as pd

from medmatch_dist.errors import InputError, listing
from medmatch_dist.job import warning_kinds as kinds
from medmatch_dist.job.folder import load
from medmatch_dist.report.comparison import comparison_layout, tidy_comparison
from medmatch_dist.report.disclosure import min_cell_of, suppressed
from medmatch_dist.report.html import render_comparison, render_html
from medmatch_dist.report.restyle import restyled
from medmatch_dist.report.sample_sizes import sample_phrase, sample_sizes
from medmatch_dist.report.tables.manuscript import Manuscript
from medmatch_dist.report.tables.markup import render_latex, render_markdown
from medmatch_dist.report.tables.notes import table_note
from medmatch_dist.report.text import render_csv
from medmatch_dist.result import Result
from medmatch_dist.storage import Location, first_write, locate

_MARKUP = {"md": render_markdown, "tex": render_latex}
_FIGURE_FORMATS = "pdf", "png"


def write_report(
    runs: Result | str | Path | Mapping[str, Result | str | Path],
    out: str | Path,
    *,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    min_cell: int | None = None,
) -> None:
    """Write a result's tables, figures and report, or put several results side by side.

    It does what `medmatch report` does, and estimates nothing. One result gives `report.html`,
    `tables/` and `figures/`. Several give `comparison.html`, `.tex`, `.md` and `.csv`.

    Args:
        runs: A `Result` or a run folder. A dict of them is put side by side, under its keys.
        out: The folder to write, as a path or a URI. It may be the run's own folder, whose
            `result.json` stays as it is.
        labels: Your own labels, by the name of a column, a term or a parameter. They are added to
            those of the job's `[report.labels]`.
        digits: The number of decimals to show, in place of the job's.
        min_cell: Hide the figures that rest on fewer people than this, in place of the job's
            setting.

    Raises:
        InputError: If a folder holds no result, if no table has a name that `labels` gives, or if
            `out` cannot be written.

    Examples:
        >>> from pathlib import Path
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("shortage", "example")
        >>> results = {}
        >>> for errors in "hessian", "robust":
        ...     keys = {"estimate.standard_errors": errors, "estimate.starts": 1}
        ...     results[errors] = mm.load_job(job, keys).problem.fit(serial=True)
        >>> mm.write_report(results, "paper", labels={"wage": "Pay"})
        >>> sorted(path.name for path in Path("paper").iterdir())
        ['comparison.csv', 'comparison.html', 'comparison.md', 'comparison.tex']
    """
    named = dict(runs) if isinstance(runs, Mapping) else {"": runs}
    if not named:
        raise InputError("There is no run to report. Give a result, or a run's folder.")
    results = {str(k): run if isinstance(run, Result) else load(run) for k, run in named.items()}
    results = restyled(results, labels, digits, min_cell)
    with first_write():
        if isinstance(runs, Mapping):
            write_comparison(results, locate(out))
        else:
            write_views(results[""], locate(out), figures=True)


def write_views(result: Result, folder: Location, figures: bool = False) -> Result:
    """Write a result's tables and ``report.html``, and return it as they show it.

    The PDF and PNG figures are slow to draw. They are written only if `figures` is set, or if the
    folder has figures that would otherwise be out of date.
    """
    min_cell = min_cell_of(result)
    shown = suppressed(result, min_cell)
    if min_cell > 1 and (others := _other_tables(result, folder)):
        warning = kinds.OTHER_TABLES(files=listing(others))
        shown = replace(shown, warnings=[*shown.warnings, warning])
    manuscript, sample = Manuscript(shown), sample_phrase(shown)
    for name, table in shown.tables.items():
        (folder / "tables" / f"{name}.csv").write(render_csv(table))
        if name != "covariance":
            layout = manuscript.layout(table, name)
            note = table_note(shown, name, layout.note, sample, manuscript.labels)
            layout = layout.noted(note, _suppression_note(table, result.tables[name], min_cell))
            for suffix, render in _MARKUP.items():
                (folder / "tables" / f"{name}.{suffix}").write(render(layout))
    page, drawn = render_html(shown, manuscript=manuscript)
    (folder / "report.html").write(page)
    if figures or (folder / "figures").names():
        from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

        for name, (drawing, table) in drawn.items():
            for suffix in _FIGURE_FORMATS:
                file = folder / "figures" / f"{name}.{suffix}"
                file.write(render_figure(drawing, table, suffix))
    return shown


def _other_tables(result: Result, folder: Location) -> list[str]:
    """The files in a folder's tables that are not this result's, such as an earlier one's."""
    names = (folder / "tables").names()
    return sorted(name for name in names if name.rpartition(".")[0] not in result.tables)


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
    """Write several runs side by side, as CSV, Markdown, LaTeX and HTML.

    Each is suppressed by its own job's ``min_cell``.
    """
    shown = {run: suppressed(result, min_cell_of(result)) for run, result in results.items()}
    layout = comparison_layout(shown, {run: sample_sizes(r) for run, r in shown.items()})
    notes = (
        _suppression_note(shown[run].parameters, result.parameters, min_cell_of(result))
        for run, result in results.items()
        if "parameters" in result.tables
    )
    layout = layout.noted(layout.note, *dict.fromkeys(notes))
    (folder / "comparison.csv").write(render_csv(tidy_comparison(shown)))
    for suffix, render in _MARKUP.items():
        (folder / f"comparison.{suffix}").write(render(layout))
    (folder / "comparison.html").write(render_comparison(layout, shown))


def _suppression_note(shown: pd.DataFrame, whole: pd.DataFrame, min_cell: int) -> str:
    if shown is whole or shown.equals(whole):
        return ""
    return (
        f"Figures that rest on fewer than {min_cell} people, or would give them away, are hidden."
    )
