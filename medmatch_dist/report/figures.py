"""Figures, as SVG for the report, and as PDF and PNG for a manuscript."""

import io
import itertools
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from medmatch_dist.report.maps import NothingToDraw, dollar_tick, draw_map
from medmatch_dist.report.text import printable

_BLUE, _GREY, _RED = "#1f5c99", "#8a8f98", "#b2182b"
_MOST_BARS = 60
_DASHES = "-", "--", "-.", ":"  # so that curves differ in print too
Drawing = Mapping[str, Any]
"""A figure's description: its ``kind``, and which columns of its table to plot on which axis."""


def render_figure(drawing: Drawing, table: pd.DataFrame, form: str = "svg") -> bytes:
    """Draw a figure, and return the content of its file. `form` is svg, pdf or png."""
    # Users' names must not be read as TeX. The salt keeps the SVG's ids the same from run to run.
    style: dict[Any, Any] = {
        "text.parse_math": False,
        "svg.hashsalt": "medmatch",
        "pdf.fonttype": 42,  # journals refuse Type 3
        "font.size": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
    drawing, table = _printable(drawing), table.rename(columns=_printable)
    texts = table.select_dtypes(exclude="number")
    table = table.assign(**{name: column.map(_printable) for name, column in texts.items()})
    with matplotlib.rc_context(style), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside it has the name
        figure, content = Figure(), io.BytesIO()
        try:
            if table.select_dtypes("number").isna().all(axis=None):
                raise NothingToDraw
            _KINDS[drawing["kind"]](figure, table, drawing)
        except NothingToDraw:
            figure.set_size_inches(5.0, 0.5)
            figure.text(0.5, 0.5, "There is nothing to show.", ha="center", color=_GREY)
        undated = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(form)
        figure.savefig(content, format=form, dpi=300, bbox_inches="tight", metadata=undated)
    return content.getvalue()


def _printable(value: Any) -> Any:
    """Escape the control characters of any text in a value, since an SVG file cannot hold them."""
    if isinstance(value, Mapping):
        return {_printable(key): _printable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_printable(item) for item in value]
    return printable(value) if isinstance(value, str) else value


@contextmanager
def _axes(figure: Figure, height: float, drawing: Drawing) -> Iterator[Axes]:
    """Provide axes to draw on, and afterwards label them and add a legend if one is needed.

    An axis is labelled with its column's name, unless the drawing gives a label.
    """
    figure.set_size_inches(5.0, height)
    axes = figure.subplots()
    yield axes
    for side, label in ("x", axes.set_xlabel), ("y", axes.set_ylabel):
        column = drawing.get(side)
        default = column.replace("_", " ").capitalize() if isinstance(column, str) else ""
        label(drawing.get(f"{side}_label", default))
    if len(labels := axes.get_legend_handles_labels()[1]) > 1:
        columns = 2 if len(labels) == 4 or max(map(len, labels)) > 20 else 3
        axes.legend(ncols=columns, loc="lower center", bbox_to_anchor=(0.5, 1))


def _groups(table: pd.DataFrame, drawing: Drawing) -> list[tuple[str, pd.DataFrame]]:
    if "group" not in drawing:
        return [("", table)]
    return list(table.groupby(drawing["group"], sort=False))


def _intervals(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot estimates with their 95% intervals. An unbounded interval runs off the plot."""
    table = table.rename(columns={drawing[k]: k for k in ("name", "estimate") if k in drawing})
    table = table.head(_MOST_BARS)
    margin = 1.96 * table["std_error"]
    ends = np.array(
        [
            table.get("lower", table["estimate"] - margin),
            table.get("upper", table["estimate"] + margin),
        ]
    )
    with _axes(figure, 0.8 + 0.27 * len(table), drawing) as axes:
        rows = np.arange(len(table))
        axes.axvline(0, color=_GREY, linewidth=0.8)
        axes.plot(table["estimate"], rows, "o", color=_BLUE, markersize=4)
        axes.plot(np.where(np.isfinite(ends), ends, np.nan), [rows, rows], "|", color=_BLUE)
        axes.set_xlim(axes.get_xlim())
        axes.hlines(rows, *np.clip(ends, *axes.get_xlim()), color=_BLUE)
        axes.set_yticks(rows, table["name"])
        axes.locator_params(axis="x", nbins=7)  # more labels of four digits would run together
        if drawing.get("unit") == "dollars":
            axes.xaxis.set_major_locator(MaxNLocator(6))
            axes.xaxis.set_major_formatter(dollar_tick)
        axes.set_ylim(max(len(table), 1) - 0.5, -0.5)


def _gaps(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot each moment's standardised gap, over a band from -1.96 to 1.96."""
    with _axes(figure, 3.0, drawing) as axes:
        axes.axhspan(-1.96, 1.96, color=_GREY, alpha=0.15, linewidth=0)
        for family, rows in table.groupby(table["name"].str.split(":").str[0], sort=False):
            axes.plot(rows.index + 1, rows["gap"], "o", markersize=4, label=family)


def _points(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    with _axes(figure, 3.4, drawing) as axes:
        for label, rows in _groups(table, drawing):
            x = rows[drawing["x"]]
            (dots,) = axes.plot(x, rows[drawing["y"]], "o", markersize=3.5, label=label)
            if drawing.get("bands"):
                axes.vlines(x, rows["lower"], rows["upper"], color=dots.get_color(), alpha=0.4)
        if drawing.get("diagonal"):
            middle = table[drawing["x"]].mean()
            axes.axline((middle, middle), slope=1, color=_GREY, linewidth=0.8, zorder=0)
        if drawing.get("from_zero"):
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])


def _lines(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    with _axes(figure, 3.0, drawing) as axes:
        x = table[drawing["x"]]
        if drawing.get("band"):
            axes.axhspan(-1.96, 1.96, color=_GREY, alpha=0.15, linewidth=0)
        for column in drawing["y"]:
            label = drawing.get("names", {}).get(column, column)
            axes.plot(x, table[column], "o-", markersize=3.5, label=label)
        if drawing.get("log_x"):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")  # the usual one writes TeX, which is turned off
            axes.minorticks_off()
        if drawing.get("log_x") and x.max() < 1000 * x.min():
            shown = x.iloc[:: math.ceil(len(x) / 10)]  # at most ten ticks
            axes.set_xticks(
                shown, [f"{value:.2g}" if value < 1 else f"{value:.4g}" for value in shown]
            )


def _curves(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot densities or smoothed curves, with a gap where rows were left out.

    There is one for each group, or for each of a list of columns ``y``, whose ``names`` go in the
    legend. ``bands`` shades from ``lower`` to ``upper``, and ``right`` names a column to draw
    against a second axis.
    """
    columns = [drawing["y"]] if isinstance(drawing["y"], str) else drawing["y"]
    dashes = itertools.cycle(_DASHES)
    with _axes(figure, 3.0, drawing) as axes:
        for group, rows in _groups(table, drawing):
            rows = _with_gaps(rows)
            x = rows[drawing["x"]]
            for column in columns:
                label = group or drawing.get("names", {}).get(column, column)
                (line,) = axes.plot(x, rows[column], linestyle=next(dashes), label=label)
                if drawing.get("bands") and column == columns[0]:
                    ends = rows["lower"], rows["upper"]
                    axes.fill_between(x, *ends, color=line.get_color(), alpha=0.15, linewidth=0)
        if drawing.get("from_zero"):
            axes.set_ylim(bottom=0)
        if "right" in drawing:
            right, rows = axes.twinx(), _with_gaps(_groups(table, drawing)[0][1])
            right.plot(rows[drawing["x"]], rows[drawing["right"]], ":", color=_RED)
            right.set_ylabel(drawing.get("right_label", drawing["right"]), color=_RED)
            right.spines["right"].set(visible=True, color=_RED)


def _with_gaps(rows: pd.DataFrame) -> pd.DataFrame:
    """Put a blank row wherever suppression has left some out, which the index shows."""
    steps = np.diff(rows.index)
    before_gaps = rows.index[:-1][steps > steps.min()] if len(steps) else rows.index[:0]
    return rows.reindex(rows.index.union(before_gaps + 0.5))


def _panels(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot a small line chart for each group, three to a row."""
    groups = _groups(table, drawing)
    panel_rows = math.ceil(len(groups) / 3)
    figure.set_size_inches(7.5, 1.6 * panel_rows)
    figure.set_layout_engine("tight")
    for number, (label, rows) in enumerate(groups, 1):
        axes = figure.add_subplot(panel_rows, 3, number)
        axes.axhline(0, color=_GREY, linewidth=0.8)
        axes.plot(rows[drawing["x"]], rows[drawing["y"]], "o-", color=_BLUE, markersize=2.5)
        axes.set_title(textwrap.fill(label, 38), fontsize=8)


def _bars(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot horizontal bars for the first `_MOST_BARS` names. The rest are only in the table."""
    names = pd.Index(table[drawing["y"]].unique()[:_MOST_BARS])
    groups = _groups(table[table[drawing["y"]].isin(names)], drawing)
    with _axes(figure, 0.8 + 0.18 * len(names), drawing) as axes:
        thickness = 0.8 / len(groups)
        for number, (label, rows) in enumerate(groups):
            at = names.get_indexer(rows[drawing["y"]]) - 0.4 + (number + 0.5) * thickness
            axes.barh(at, rows[drawing["x"]], thickness, label=label)
        axes.set_yticks(range(len(names)), names)
        axes.invert_yaxis()


def _density(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    grid = table.pivot_table("density", drawing["y"], drawing["x"])
    if min(grid.shape) < 2:
        raise NothingToDraw
    with _axes(figure, 3.6, drawing) as axes:
        axes.contourf(grid.columns, grid.index, grid, levels=10, cmap="Blues")


def _search(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot the objective after each stage of a search against the matches simulated so far."""
    with _axes(figure, 2.8, drawing) as axes:
        spent = table["simulated_matches"].cumsum()
        for draws, rows in table.groupby("draws"):
            axes.plot(spent[rows.index], rows["objective"], "o", label=f"{draws} draws")
        axes.set_xscale("symlog")
        axes.xaxis.set_major_formatter("{x:,.0f}")
        axes.set_ylim(bottom=0)


def _starts(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot how far below the best maximum each start of a search ended."""
    with _axes(figure, 2.4, drawing) as axes:
        below = np.sort(table["below_best"])
        axes.plot(np.arange(len(table)) + 1, below, "o", color=_BLUE, markersize=3.5, clip_on=False)
        axes.set_yscale("symlog")
        axes.yaxis.set_major_formatter("{x:,.0f}")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set_ylim(0, max(2 * below[-1], 10))


def _ranked(figure: Figure, table: pd.DataFrame, drawing: Drawing) -> None:
    """Plot a column's values in increasing order, for each year if there are years."""
    with _axes(figure, 2.8, drawing) as axes:
        axes.axhline(0, color=_GREY, linewidth=0.8)
        years = table.groupby("year") if "year" in table else [("", table)]
        for label, rows in years:
            values = np.sort(rows[drawing["y"]])
            shown = label if "year" in table and table["year"].nunique() <= 12 else ""
            axes.plot(np.arange(len(rows)) + 1, values, "o", markersize=2, label=shown)


_KINDS: dict[str, Callable[[Figure, pd.DataFrame, Drawing], None]] = {
    "intervals": _intervals,
    "gaps": _gaps,
    "points": _points,
    "lines": _lines,
    "panels": _panels,
    "bars": _bars,
    "density": _density,
    "search": _search,
    "starts": _starts,
    "ranked": _ranked,
    "map": draw_map,
    "curves": _curves,
}
