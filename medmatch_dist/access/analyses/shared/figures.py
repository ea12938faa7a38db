"""The figures that several analyses draw. `report/figures.py` reads these descriptions."""

from typing import Any


def group_bars(x_label: str, caption: str, **keys: str) -> dict[str, Any]:
    """A bar for each group's estimate in the main table, unless `keys` name other columns.

    With the key ``group``, each group has a bar for every value of that column.
    """
    bars = {"kind": "bars", "table": "", "x": "estimate", "y": "group", **keys}
    return bars | {"x_label": x_label, "y_label": "", "caption": caption}


def density_curves(x_label: str, caption: str) -> dict[str, Any]:
    """A curve for each group in the table ``density``, which `smoothing.densities` makes."""
    curves = {"kind": "curves", "table": "density", "x": "value", "y": "density", "group": "group"}
    return curves | {"from_zero": True, "x_label": x_label, "caption": caption}
