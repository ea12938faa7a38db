"""The tables and figures that show a value of each market at its latitude and longitude."""

from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags
from medmatch_dist.data.table import in_order
from medmatch_dist.shortage.model import Model
from medmatch_dist.shortage.people import of_markets
from medmatch_dist.workflow.analysis import Findings
from medmatch_dist.workflow.maps import Coordinates


def map_table(model: Model, points: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    """Each market's ids and coordinates, followed by these values."""
    parts = [model.ids, points, values]
    return model.with_respondents(pd.concat([t.reset_index(drop=True) for t in parts], axis=1))


def map_findings(
    model: Model, coordinates: Coordinates, values: pd.DataFrame, figure: dict[str, Any]
) -> Findings:
    """The table ``map`` and its figure, which has a panel for each year, if there are points."""
    if coordinates.points is None:
        return Findings(notes=list(coordinates.notes))
    table = map_table(model, coordinates.points, values)
    figure = {"kind": "map", "table": "map"} | figure
    if "year" in table:
        years = {year: k for k, (year,) in enumerate(in_order({(y,) for y in table["year"]}))}
        table = table.iloc[np.argsort(table["year"].map(years), kind="stable")]
        figure["group"] = "year"
    tables, people = {"map": table.reset_index(drop=True)}, {"map": of_markets(model, table)}
    return Findings(tables, [figure], notes=list(coordinates.notes), people=dict(people))


def excess_map(model: Model, coordinates: Coordinates, markets: pd.DataFrame) -> Findings:
    """The map of expected excess demand. `markets` is a table from `ExcessDemand.markets`."""
    figure = excess_figure(markets) | {"caption": "Expected excess demand in each market."}
    return map_findings(
        model, coordinates, markets[["shortage_probability", figure["value"]]], figure
    )


def excess_figure(markets: pd.DataFrame) -> dict[str, Any]:
    """The column to colour by, and its label. It is in people wherever that is possible."""
    if "excess_people" in markets:
        return {"value": "excess_people", "value_label": "Excess demand, in people"}
    return {"value": "excess_demand", "value_label": "Excess demand"}


def mean_over_years(table: pd.DataFrame, value: str, chosen: Flags) -> pd.DataFrame:
    """One row for each market of a `map_table`, with the mean of `value` over its chosen rows."""
    columns = {value: "mean"} | ({"respondents": "sum"} if "respondents" in table else {})
    places = table[chosen].groupby(["market", "latitude", "longitude"], as_index=False)
    return places.agg(columns)
