"""Figures, as SVG to put inside the report."""

import io
import warnings
from collections.abc import Callable

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_INK, _GUIDE = "#1f5c99", "#8a8f98"


def coefficient_plot(table: pd.DataFrame, label: str) -> str:
    """Estimates with 95% intervals."""

    def draw(axes: Axes) -> None:
        rows = np.arange(len(table))
        axes.axvline(0, color=_GUIDE, linewidth=0.8)
        margin = 1.96 * table["std_error"].fillna(0)
        axes.errorbar(table["estimate"], rows, xerr=margin, fmt="o", color=_INK, markersize=4)
        axes.set_yticks(rows, table["name"])
        axes.set_ylim(len(table) - 0.5, -0.5)
        axes.set_xlabel(label)

    return _svg(draw, 0.8 + 0.27 * len(table))


def gap_plot(moments: pd.DataFrame) -> str:
    """Each moment's standardised gap, in the order of the table."""

    def draw(axes: Axes) -> None:
        axes.axhspan(-1.96, 1.96, color=_GUIDE, alpha=0.15, linewidth=0)
        for family, rows in moments.groupby(moments["name"].str.split(":").str[0], sort=False):
            axes.plot(rows.index + 1, rows["gap"], "o", markersize=4, label=family)
        axes.set_xlabel("Moment")
        axes.set_ylabel("Observed less simulated (s.d.)")
        axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))

    return _svg(draw, 3.0)


def _svg(draw: Callable[[Axes], None], height: float) -> str:
    # Users' names are text and not TeX. The salt keeps the ids the same from run to run.
    with (
        matplotlib.rc_context(
            {"text.parse_math": False, "svg.hashsalt": "medmatch", "font.size": 9}
        ),
        warnings.catch_warnings(),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the table beside it has the name
        figure = Figure(figsize=(5.0, height))
        axes = figure.subplots()
        axes.spines[["top", "right"]].set_visible(False)
        draw(axes)
        text = io.StringIO()
        figure.savefig(text, format="svg", bbox_inches="tight", metadata={"Date": None})
    return text.getvalue()
