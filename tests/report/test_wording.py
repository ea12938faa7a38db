"""What a reader sees of p-values, users' odd characters, bounds, and runs side by side."""

import base64
import re
import xml.etree.ElementTree as ET
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.report.comparison import comparison_layout, side_by_side, tidy_comparison
from medmatch_dist.report.figures import render_figure
from medmatch_dist.report.html import render_html
from medmatch_dist.report.tables.manuscript import Manuscript
from medmatch_dist.report.text import render_table
from medmatch_dist.stats.p_values import p_value_phrase
from tests.run_folders import FIXTURES

ODD = "a\x0b\x00b\uffff"


@pytest.fixture(scope="module")
def old():
    return mm.load(FIXTURES / "match-format-1")


def test_a_tiny_p_value_is_never_shown_as_zero(old):
    assert [p_value_phrase(p) for p in (0.0, 9e-4, 0.001, 0.25)] == [
        *["p < 0.001"] * 2,
        "p = 0.001",
        "p = 0.250",
    ]
    table = pd.DataFrame({"statistic": [2000.0], "df": 3, "p_value": 0.0})
    assert render_table(table).split()[-1] == "<0.001"
    assert Manuscript(old).layout(table).rows[0].cells[-1] == "<0.001"
    result = replace(old, tables=old.tables | {"overidentification": table})
    assert "(p &lt; 0.001)" in render_html(result, draw=False)[0]


@pytest.mark.parametrize(
    "drawing",
    [
        {"kind": "intervals", "x_label": ODD},
        {"kind": "lines", "x": "estimate", "y": [ODD, "std_error"], "names": {ODD: ODD * 2}},
        {"kind": "map", "value": "name", "group": "name"},
    ],
)
def test_a_control_character_leaves_a_figure_well_formed(drawing):
    numbers = dict.fromkeys(["estimate", "std_error", "latitude", "longitude", ODD], (1.0, 2.0))
    svg = render_figure(drawing, pd.DataFrame({"name": [ODD, "plain"], **numbers}))
    assert ET.fromstring(svg).tag.endswith("svg") and rb"a\x0b\x00b\uffff" in svg


@pytest.mark.slow
def test_a_report_holds_no_control_character(old):
    labels = {"beds": ODD, "score": "lone \udc80"}
    page = render_html(
        replace(old, job=old.job | {"report": {"labels": {}}}, notes=[*labels.values()])
    )[0]
    assert not re.search("[\x00\x0b\uffff]", page) and page.encode()
    page = render_html(replace(old, job=old.job | {"report": {"labels": {"beds": ODD}}}))[0]
    figures = re.findall(r'base64,([^"]+)', page)
    assert len([ET.fromstring(base64.b64decode(figure)) for figure in figures]) > 2


def test_an_old_run_prints_no_error_for_a_parameter_at_its_bound(old):
    table = old.tables["parameters"].head(1).assign(status="at bound")
    assert table.std_error[0] > 0
    assert Manuscript(old).layout(table).rows[1].cells == ["", "(at bound)"]


def with_term(result, name, upper):
    """The run with one more utility term, and with this upper end to every dollar value."""
    parameters, paid = result.tables["parameters"], result.tables["willingness_to_pay"]
    row = {"name": [name], "estimate": 1.0, "std_error": 0.5}
    tables = {
        "parameters": pd.concat([parameters[:-1], pd.DataFrame(row), parameters[-1:]]),
        "willingness_to_pay": pd.concat([paid, pd.DataFrame(row)]).assign(lower=0.0, upper=upper),
    }
    return replace(result, tables=result.tables | tables)


def test_a_later_runs_term_stands_with_its_kind(old):
    runs = {"first": old, "second": with_term(old, "utility:new", 9e4)}
    table = side_by_side(tidy_comparison(runs))
    names = [name for name in table[""] if name]
    parameters = list(runs["second"].parameters.index)
    assert list(table) == ["", *runs] and names[: len(parameters)] == parameters
    assert names.index("dollars for utility:new") < names.index("dollars for taste_sd:log(beds)")
    labels = [row.cells[0] for row in comparison_layout(runs, {run: {} for run in runs}).rows]
    assert labels.index("New") < labels.index("Std. dev. of the taste for log beds")


def test_dollars_are_marked_where_the_salary_coefficient_could_be_zero(old):
    weak = old.tables["parameters"].assign(std_error=lambda table: table.estimate / 1.5)
    runs = {
        "old": old,
        "old and weak": replace(old, tables=old.tables | {"parameters": weak}),
        "bounded": with_term(old, "utility:new", 9e4),
        "weak": with_term(old, "utility:new", np.inf),
    }
    layout = comparison_layout(runs, {run: {} for run in runs})
    printed = side_by_side(tidy_comparison(runs)).to_numpy().tolist()
    for rows in [row.cells for row in layout.rows if row.kind == "beneath"], printed:
        assert (np.array(rows) == "(unbounded)").sum(axis=0).tolist() == [0, 0, 4, 0, 5]
    assert "salary coefficient could be zero" in layout.note
    assert "unbounded" not in comparison_layout({"old": old}, {"old": {}}).note
