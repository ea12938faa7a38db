"""Self-contained HTML pages, with no scripts and no outside files. Every name is escaped."""

import base64
import json
from collections.abc import Mapping, Sequence
from functools import cache, partial
from typing import Any

import jinja2
import pandas as pd

from medmatch_dist.report.assumptions import table_notes
from medmatch_dist.report.changes import change_of
from medmatch_dist.report.labels import Labels
from medmatch_dist.report.sample_sizes import sample_phrase
from medmatch_dist.report.tables.layout import Layout
from medmatch_dist.report.tables.manuscript import Manuscript
from medmatch_dist.report.text import cell, printable
from medmatch_dist.result import MANUAL_HINT, Result
from medmatch_dist.stats.p_values import p_value_phrase

Drawn = dict[str, tuple[Mapping[str, Any], pd.DataFrame]]
"""The description and the table of each figure, by the figure's name."""


def render_html(
    result: Result,
    draw: bool = True,
    manuscript: Manuscript | None = None,
) -> tuple[str, Drawn]:
    """Return the report's HTML, and the description and table of each of its figures.

    If `draw` is false, the figures are listed but not drawn. A `manuscript` of the same result
    saves laying its tables out again.
    """
    drawn: Drawn = {}
    manuscript = manuscript or Manuscript(result)

    def svg(table: pd.DataFrame, name: str, drawing: Mapping[str, Any]) -> str:
        if drawing["kind"] == "intervals" and "estimate" in table:
            in_dollars = manuscript.dollar_cells(table, name)["estimate"]
            drawing = {"unit": "dollars" if in_dollars.any() else None, **drawing}
        drawing, table = _labelled(drawing, table, manuscript.labels)
        # A name that is taken gets a number: name_2, name_3 and so on.
        names = (name, *(f"{name}_{k}" for k in range(2, len(drawn) + 3)))
        drawn[next(each for each in names if each not in drawn)] = drawing, table
        if not draw:
            return ""
        from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

        return base64.b64encode(render_figure(drawing, table)).decode()

    template = _environment().get_template("report.html.jinja")
    # An analysis can have the name of a table that the estimate gives, and then replaces it.
    of_analyses = {name for record in result.analyses.values() for name in record["tables"]}
    page = template.render(
        result=result,
        tables=result.tables,
        own_tables=result.tables.keys() - of_analyses,
        table_notes=table_notes(result),
        sample=sample_phrase(result, "all"),
        svg=svg,
        laid_out=partial(_laid_out, manuscript),
        manuscript=manuscript,
        labels=manuscript.labels,
        change_of=partial(change_of, result=result, labels=manuscript.labels),
    )
    return printable(page), drawn


def render_comparison(table: Layout, results: Mapping[str, Result]) -> str:
    template = _environment().get_template("comparison.html.jinja")
    return printable(template.render(shown=table, results=results))


def _laid_out(
    manuscript: Manuscript, table: pd.DataFrame, hide: Sequence[str], most_rows: int, name: str
) -> Layout:
    """Lay out a table for the page. A part of one needs its `name`, for its dollar signs."""
    name = name or manuscript.name_of(table)
    shown = table if len(table) <= most_rows else table.head(most_rows)
    return manuscript.layout(shown.drop(columns=list(hide)) if hide else shown, name)


def _labelled(
    drawing: Mapping[str, Any], table: pd.DataFrame, labels: Labels
) -> tuple[Mapping[str, Any], pd.DataFrame]:
    """Return a figure's description and table, with labels in place of the names that it shows.

    The description's ``omit`` names rows to leave out, because they would dwarf the others.
    """
    drawing, kind = dict(drawing), drawing["kind"]
    columns = {drawing.get("group", ""), drawing["y"] if kind == "bars" else ""}
    if kind == "intervals":
        columns.add(names := drawing.get("name", "name"))
        table = table[~table[names].isin(drawing.get("omit", ()))]
    for column in columns & set(table.select_dtypes(exclude="number")):
        table = table.assign(**{column: labels.of_cells(table, column)})
    for side in "x", "y", "value":
        key, column = f"{side}_label", drawing.get(side)
        # A label that is given may still be a term, such as "log(beds)" or "Program's log(beds)".
        if key in drawing and (kind == "density" or " " not in drawing[key]):
            drawing[key] = labels.term(drawing[key])
        elif key not in drawing and isinstance(column, str):
            drawing[key] = labels.heading(column)
    if isinstance(drawing.get("y"), list):
        drawing["names"] = {y: labels.heading(y) for y in drawing["y"]} | drawing.get("names", {})
    return drawing, table


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("medmatch_dist", "report/templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals["manual_hint"] = MANUAL_HINT
    environment.filters |= {
        "cell": cell,
        "p_value_phrase": p_value_phrase,
        "pretty": partial(json.dumps, indent=2, ensure_ascii=False),
        "strongest": _strongest,
        "clearest": _clearest,
    }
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
