"""Summary statistics and maps, against pandas."""

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.report.html import render_html
from tests.shortage.small_example import TABLE, problem

NUMBER = TABLE.market.str[1:].astype(int)
PLACED = TABLE.assign(lat=30 + NUMBER / 10, lon=-120 + NUMBER % 17)[::-1]


def test_table_2_and_figure_1():
    result = problem(PLACED).analyze("describe")
    found = result.tables["describe"].set_index("variable")
    names = ["fte", "wage", "surgeries", "population", "part_time", "wants_to_hire"]
    assert found.index.tolist() == names
    np.testing.assert_allclose(found, TABLE[names].agg(["count", "mean", "std", "min", "max"]).T)
    points = result.tables["describe_map"].astype({"year": int}).merge(PLACED)
    np.testing.assert_array_equal(
        points[["latitude", "longitude", "value"]], points[["lat", "lon", "wants_to_hire"]]
    )
    assert len(points) == len(TABLE) and "describe_map" not in problem().analyze("describe").tables


@pytest.mark.slow
def test_maps_of_excess_demand():
    built = problem(PLACED, starts=1)
    result = built.fit(serial=True)
    points = result.tables["shortage_map"]
    pd.testing.assert_series_equal(points.excess_demand, result.tables["shortage"].excess_demand)
    np.testing.assert_allclose(points.latitude, 30 + points.market.str[1:].astype(int) / 10)
    assert render_html(result, draw=False)[1]["shortage_map"][0]["group"] == "year"
    assert "groups_map" not in built.analyze("groups", result, serial=True).tables
    given = built.analyze("groups", result.parameters.estimate.to_dict(), serial=True)
    pd.testing.assert_frame_equal(given.tables["groups_map"], points)

    keys = {"models": ["independent"], "serial": True}
    for where, rows in (None, points), ("year == 2013", points.query("year == '2013'")):
        found = built.analyze("compare", map_where=where, **keys).tables["compare_map"]
        np.testing.assert_allclose(found.excess_demand, rows.groupby("market").excess_demand.mean())
    with pytest.raises(mm.InputError, match="map_where needs a map"):
        problem().analyze("compare", map_where="year == 2013", **keys)
