"""Maps: a point for each row of a table, placed by its latitude and longitude.

There is no coastline, which would need a download. The projection is equirectangular, and true to
scale at the middle latitude of the points.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from medmatch_dist.arrays import Floats

_WIDTH, _HEIGHT = 5.2, 5.6  # inches, for all panels together
_MOST_PANELS = 12
_CLIPPED_FROM = 50  # with this many points, the 2% at each end do not stretch the colour scale


def draw_map(figure: Figure, table: pd.DataFrame, drawing: Mapping[str, Any]) -> None:
    """Colour the points by the column ``value``, which holds numbers or categories.

    The drawing may also have a ``value_label``, a ``unit`` of "dollars", "share" or "count", a
    column that gives each point's ``size``, and a column whose every ``group`` gets a panel.
    """
    points = table.replace([np.inf, -np.inf], np.nan)
    points = points.dropna(subset=["latitude", "longitude", drawing["value"]])
    if points.empty:
        raise NothingToDraw
    points = points.assign(longitude=unwrapped(points["longitude"].to_numpy()))
    groups = list(points.groupby(drawing["group"], sort=False)) if "group" in drawing else []
    if len(groups) > _MOST_PANELS:
        figure.suptitle(f"The first {_MOST_PANELS} of {len(groups)} panels", fontsize=9)
    groups = groups[:_MOST_PANELS] or [("", points)]
    west_east, south_north, stretch = _frame(points)
    shape = stretch * np.ptp(south_north) / np.ptp(west_east)
    width, across, down = _grid(len(groups), shape)
    figure.set_size_inches(across * width + 1.4, down * (width * shape + 0.25) + 0.3)
    figure.set_layout_engine("compressed")

    panels = [figure.add_subplot(down, across, number + 1) for number in range(len(groups))]
    values = points[drawing["value"]]
    label = drawing.get("value_label", drawing["value"].replace("_", " ").capitalize())
    if values.dtype.kind in "fi":
        colours = _colour_bar(figure, values.to_numpy(float), label, drawing.get("unit"))
    else:
        colours = _legend(figure, values, label)
    usual = np.clip(300 * width**2 / max(len(rows) for _, rows in groups), 5, 50)
    areas = np.full(len(points), usual)
    if "size" in drawing and (most := points[drawing["size"]].max()) > 0:
        areas = np.maximum(2.5 * usual * points[drawing["size"]].fillna(0).to_numpy() / most, 4)
    for axes, (title, rows) in zip(panels, groups, strict=True):
        own = points.index.get_indexer(rows.index)
        own = own[np.argsort(-areas[own], kind="stable")]  # no large point covers a small one
        axes.scatter(
            points["longitude"].to_numpy()[own],
            points["latitude"].to_numpy()[own],
            s=areas[own],
            c=colours[own],
            edgecolors="#444444",
            linewidths=0.25,
            rasterized=len(rows) > 5000,
        )
        axes.set(xlim=west_east, ylim=south_north, aspect=stretch)
        axes.set_title(str(title), fontsize=9)
        _graticule(axes, width, shape)


def _grid(panels: int, shape: float) -> tuple[float, int, int]:
    """Return the greatest width that each panel can have, and how many then go across and down."""
    grids = ((across, math.ceil(panels / across)) for across in range(1, panels + 1))
    return max((min(_WIDTH / a, _HEIGHT / down / shape), a, down) for a, down in grids)


def _colour_bar(figure: Figure, values: Floats, label: str, unit: str | None) -> Floats:
    """Draw the key to the colours of numbers, and return each one's colour."""
    scale, extend = _colour_scale(values, is_clipped=unit != "count")
    bar = figure.colorbar(scale, ax=figure.axes, label=label, extend=extend, aspect=25)
    if unit == "share":
        bar.formatter = PercentFormatter(1)
    elif unit == "dollars":
        bar.formatter = FuncFormatter(dollar_tick)
    elif unit == "count":
        bar.locator = MaxNLocator(integer=True)
    return np.asarray(scale.to_rgba(values))


def _legend(figure: Figure, values: pd.Series, label: str) -> Floats:
    """Draw the key to the colours of categories, and return each value's colour."""
    codes, levels = pd.factorize(values, sort=True)
    palette = colormaps["tab10" if len(levels) <= 10 else "tab20"]
    if len(levels) <= palette.N:  # or else colours repeat, and only tell neighbours apart
        dots = [Line2D([], [], marker="o", ls="", color=palette(k)) for k in range(len(levels))]
        figure.legend(dots, list(levels), title=label, loc="outside right center")
    return np.asarray(palette(codes % palette.N))


def dollar_tick(value: float, _: float) -> str:
    return f"${value + 0.0:,.10g}".replace("$-", "\u2212$")


class NothingToDraw(Exception):
    """Every row of a figure's table is blank."""


def unwrapped(longitudes: Floats) -> Floats:
    """Return longitudes that are cut at their widest gap, and not at the date line.

    Points at 179 and -179 become neighbours at 179 and 181.
    """
    ordered = np.unique(longitudes % 360)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    west = ordered[gaps.argmax()]
    return (longitudes % 360 - west) % 360 + (west + 180) % 360 - 180


def _frame(points: pd.DataFrame) -> tuple[tuple[float, float], tuple[float, float], float]:
    """Return the map's edges, and how much longer a degree of latitude is than one of longitude."""
    low, high = (points[["longitude", "latitude"]].agg(end).to_numpy() for end in ("min", "max"))
    middle = (low + high) / 2
    stretch = 1 / max(math.cos(math.radians(middle[1])), 0.1)
    spans = (high - low) * [1, stretch]
    longest = spans.max() or 1.0
    # There is a margin all round, and points along a line do not give a map without height.
    half = (np.maximum(spans, 0.4 * longest) / 2 + 0.05 * longest) / [1, stretch]
    (west, south), (east, north) = middle - half, middle + half
    return (west, east), (max(south, -92), min(north, 92)), stretch


def _colour_scale(values: Floats, is_clipped: bool) -> tuple[ScalarMappable, str]:
    """Return the colours, and the ends of their scale beyond which some values lie.

    Values of both signs run from blue to red, with white at zero.
    """
    is_clipped &= len(values) >= _CLIPPED_FROM
    low, high = np.percentile(values, [2, 98] if is_clipped else [0, 100])
    if low == high:
        low, high = min(values.min(), 0), max(values.max(), 0)
    if has_both_signs := low < 0 < high:
        low, high = -max(-low, high), max(-low, high)
    colours = "RdBu_r" if has_both_signs else "YlOrRd" if high > 0 or low == 0 else "YlGnBu_r"
    beyond = int(values.min() < low) + 2 * int(values.max() > high)
    scale = ScalarMappable(Normalize(low, high if high > low else low + 1), colours)
    return scale, ("neither", "min", "max", "both")[beyond]


def _graticule(axes: Axes, width: float, shape: float) -> None:
    """Draw faint meridians and parallels, labelled as 75°W and 45°N."""

    def degrees(sides: str, value: float, _: int) -> str:
        value = round((value + 180) % 360 - 180, 6)
        return f"{abs(value):g}°" + ("" if abs(value) in (0, 180) else sides[int(value > 0)])

    for axis, inches, sides in (axes.xaxis, width, "WE"), (axes.yaxis, width * shape, "SN"):
        axis.set_major_locator(MaxNLocator(max(2, round(1.3 * inches)), steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(partial(degrees, sides)))
    axes.tick_params(length=0, labelsize=8)
    axes.grid(color="#dddddd", linewidth=0.5)
    axes.set_axisbelow(True)
    axes.spines[:].set(visible=True, color="#8a8f98", linewidth=0.6)
