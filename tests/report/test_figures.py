"""What a figure draws, read back from the figure itself."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

from medmatch_dist.data.formulas.distance import great_circle
from medmatch_dist.report import figures, maps

TABLE = pd.DataFrame({"name": ["a", "b"], "estimate": [1.0, -3.0], "std_error": [0.5, 2.0]})


def drawn_intervals(table):
    figure = Figure()
    figures._intervals(figure, table, {"kind": "intervals"})
    return np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]


def test_an_interval_is_the_normal_one_unless_the_table_gives_its_ends():
    expected = np.transpose(norm.interval(0.95, TABLE.estimate, TABLE.std_error))
    np.testing.assert_allclose(drawn_intervals(TABLE), expected, atol=1e-3)
    given = TABLE.assign(lower=[0.9, -8.0], upper=[4.0, -2.5])
    np.testing.assert_allclose(drawn_intervals(given), given[["lower", "upper"]])


def drawn_map(latitudes, longitudes, values, **drawing):
    figure = Figure()
    table = pd.DataFrame({"latitude": latitudes, "longitude": longitudes, "v": values})
    maps.draw_map(figure, table, {"value": "v", **drawing})
    return figure.axes[0], figure.axes[0].collections[0]


def test_a_map_is_true_to_scale_across_the_date_line():
    axes, dots = drawn_map([59.5, 60.5, 60, np.nan], [179.0, -179.0, 180.0, 0.0], [1.0, 2, 3, 4])
    assert np.ptp(dots.get_offsets()[:, 0]) == 2 and len(dots.get_offsets()) == 3
    north, east = great_circle(60, 0, 60.01, 0), great_circle(60, 0, 60, 0.01)
    assert axes.get_aspect() == pytest.approx(north / east)
    assert axes.xaxis.get_major_formatter()(181, 0) == "179°W"
    assert maps.unwrapped(np.array([359.0, 1.0])).tolist() == [-1, 1]


def test_a_signed_map_is_white_at_zero_and_one_outlier_does_not_wash_it_out():
    values = np.append(np.linspace(-1, 3, 101), 1e6)
    _, dots = drawn_map(np.linspace(0, 1, 102), 0.0, values)
    red, _, blue, _ = dots.get_facecolors().T
    assert dots.get_facecolors()[25].min() > 0.95
    assert blue[0] > red[0] + 0.1 and red[75] > blue[75] + 0.3


def test_a_curve_breaks_where_points_were_suppressed():
    figure, table = Figure(), pd.DataFrame({"x": np.arange(6.0), "y": 1.0}).drop([2, 3])
    figures._curves(figure, table, {"x": "x", "y": "y"})
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_xdata(), [0, 1, np.nan, 4, 5])


@pytest.mark.parametrize("kind", ["map", "density", "curves"])
def test_a_figure_whose_rows_are_all_suppressed_says_so(kind):
    table = pd.DataFrame(columns=["latitude", "longitude", "density"], dtype=float)
    drawing = {"kind": kind, "x": "longitude", "y": "latitude", "value": "density"}
    assert b"There is nothing to show." in figures.render_figure(drawing, table)


def test_a_log_axis_has_plain_numbers():
    table = pd.DataFrame({"x": np.logspace(-4, 2, 7), "y": 1.0})
    drawing = {"kind": "lines", "x": "x", "y": ["y"], "log_x": True}
    picture = figures.render_figure(drawing, table)
    assert b"<!-- 0.001 -->" in picture and b"mathdefault" not in picture
