"""The self-contained HTML report."""

import base64
import json
from collections.abc import Mapping
from functools import partial
from typing import Any

import jinja2
import pandas as pd

from medmatch_dist.report.text import cell
from medmatch_dist.result import Result


def render_html(result: Result) -> str:
    """One page with no scripts and no outside files. Every name in it is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("medmatch_dist", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "cell": cell,
        "pretty": partial(json.dumps, indent=2, ensure_ascii=False),
        "svg": _svg,
        "strongest": _strongest,
    }
    template = environment.get_template("report.html.jinja")
    return template.render(result=result, tables=result.tables)


def _svg(table: pd.DataFrame, name: str, drawing: Mapping[str, Any]) -> str:
    from medmatch_dist.report.figures import render_figure  # matplotlib is slow to import

    return base64.b64encode(render_figure(drawing, table)).decode()


def _strongest(sensitivity: pd.DataFrame, count: int) -> pd.DataFrame:
    """The rows of the moments that move each estimate most."""
    rank = sensitivity["standardized"].abs().groupby([sensitivity["table"], sensitivity["name"]])
    return sensitivity[rank.rank(method="first", ascending=False) <= count]
