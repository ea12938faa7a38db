"""Self-contained HTML pages, with no scripts and no outside files. Every name is escaped."""

import base64
import json
from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import jinja2
import pandas as pd

from medmatch_dist.report.assumptions import comparison_note, table_notes
from medmatch_dist.report.text import Number, cell
from medmatch_dist.result import Result

Drawn = dict[str, tuple[Mapping[str, Any], pd.DataFrame]]
"""The description and the table of each figure, by the figure's name."""


def render_html(
    result: Result, markets: pd.DataFrame | None = None, draw: bool = True
) -> tuple[str, Drawn]:
    """Return the report's HTML, and the description and table of each of its figures.

    `markets` is the table of markets before any row was suppressed, from which totals are taken. If
    `draw` is false, the figures are listed but not drawn.
    """
    drawn: Drawn = {}

    def svg(table: pd.DataFrame, name: str, drawing: Mapping[str, Any]) -> str:
        # A name that is taken gets a number: name_2, name_3 and so on.
        names = (name, *(f"{name}_{k}" for k in range(2, len(drawn) + 3)))
        drawn[next(each for each in names if each not in drawn)] = drawing, table
        if not draw:
            return ""
        from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

        return base64.b64encode(render_figure(drawing, table)).decode()

    markets = result.tables.get("markets") if markets is None else markets
    template = _environment().get_template("report.html.jinja")
    # An analysis can have the name of a table that the estimate gives, and then replaces it.
    of_analyses = {name for record in result.analyses.values() for name in record["tables"]}
    page = template.render(
        result=result,
        tables=result.tables,
        own_tables=result.tables.keys() - of_analyses,
        table_notes=table_notes(result),
        markets=markets,
        svg=svg,
    )
    return page, drawn


def render_comparison(table: pd.DataFrame, results: Mapping[str, Result]) -> str:
    template = _environment().get_template("comparison.html.jinja")
    return template.render(shown=table, results=results, note=comparison_note(results))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("medmatch_dist", "report/templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "cell": cell,
        "pretty": partial(json.dumps, indent=2, ensure_ascii=False),
        "strongest": _strongest,
        "clearest": _clearest,
    }
    environment.tests["figure"] = lambda value: isinstance(value, int | float | Number)
    return environment


def _strongest(sensitivity: pd.DataFrame, count: int) -> pd.DataFrame:
    """Keep, for each estimate, the rows of the `count` moments that move it most."""
    rank = sensitivity["standardized"].abs().groupby([sensitivity["table"], sensitivity["name"]])
    return sensitivity[rank.rank(method="first", ascending=False) <= count]


def _clearest(table: pd.DataFrame, part: str) -> list[dict[str, Any]]:
    """Return up to three estimates with the largest |z| above 2, in a `part` such as utility."""
    rows = table[table["name"].str.startswith(f"{part}:")]
    rows = rows.assign(z=(rows["estimate"] / rows["std_error"]).abs())
    rows = rows.assign(term=rows["name"].str.removeprefix(f"{part}:"))
    # The coefficient of a control function corrects for endogeneity, and is not a preference.
    rows = rows[~rows["term"].str.startswith("control(")]
    return list(rows[rows["z"] > 2].nlargest(3, "z").to_dict("records"))
