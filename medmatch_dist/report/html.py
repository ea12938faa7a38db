"""The self-contained HTML report."""

import base64
import json

import jinja2

from medmatch_dist.report.text import cell
from medmatch_dist.result import Result


def render_html(result: Result) -> str:
    """One page with no scripts and no outside files. Every name in it is escaped."""
    from medmatch_dist.report import figures  # matplotlib is slow to import

    tables = result.tables
    parameters = tables["parameters"]
    human_capital = parameters[parameters["name"].str.startswith("human_capital")]
    plots = {"human_capital": figures.coefficient_plot(human_capital, "Estimate")}
    if "ratios" in tables:
        label = f"Relative to {tables['ratios']['relative_to'].iloc[0]}"
        plots["ratios"] = figures.coefficient_plot(tables["ratios"], label)
    if tables["moments"]["gap"].notna().any():
        plots["gaps"] = figures.gap_plot(tables["moments"])

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("medmatch_dist", "report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = cell
    return environment.get_template("report.html.jinja").render(
        result=result,
        tables=tables,
        human_capital=human_capital,
        utility=parameters.drop(human_capital.index),
        plots={name: base64.b64encode(svg.encode()).decode() for name, svg in plots.items()},
        job=json.dumps(result.job, indent=2, ensure_ascii=False),
    )
