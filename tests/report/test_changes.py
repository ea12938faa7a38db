"""A report says what change each coefficient measures, and names the reference levels."""

import html
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.table import Table
from medmatch_dist.report.comparison import comparison_layout
from medmatch_dist.report.html import render_html
from medmatch_dist.report.tables.manuscript import Manuscript
from medmatch_dist.workflow.references import reference_levels
from tests.match.analyses.fit_markets import tables
from tests.shortage import small_example


def opening(result):
    found = re.search(r"To residents,.*?</p>", render_html(result, draw=False)[0], re.DOTALL)
    return " ".join(html.unescape(re.sub("<.*?>", "", found[0])).split())


@pytest.fixture(scope="module")
def estimate():
    residents, programs = tables(0, priority=True)
    programs["kind"] = np.where(programs["size"] > 0, "teaching", "community")
    spec = mm.match.Spec(priority="rank", utility="salary + kind + rural:born", salary="salary")
    return mm.match.Problem(residents, programs, spec).fit(serial=True)


def test_the_opening_tells_a_level_and_an_indicator_from_an_amount(estimate):
    text = opening(estimate)
    assert "kind = teaching (against kind = community) is worth" in text
    assert "born (yes against no) is worth" in text and "one more unit" not in text
    amounts = replace(estimate, diagnostics=estimate.diagnostics | {"indicators": []})
    assert "one more unit of rural" in opening(amounts)


def test_a_run_that_recorded_neither_claims_neither(estimate):
    new = "indicators", "reference_levels"
    saved = {key: value for key, value in estimate.diagnostics.items() if key not in new}
    text = opening(replace(estimate, diagnostics=saved))
    assert "(against the reference level)" in text and "one more unit" not in text


def test_tables_name_the_reference_by_its_label(estimate):
    job = estimate.job | {"report": {"labels": {"kind[community]": "local hospitals"}}}
    labelled = replace(estimate, job=job)
    for name in "parameters", "willingness_to_pay":
        note = Manuscript(labelled).layout(labelled.tables[name], name).note
        assert note.endswith("Categories are measured against local hospitals.")
    other = estimate.diagnostics | {"reference_levels": {"utility:kind": "army"}}
    runs = {"a": estimate, "b": replace(estimate, diagnostics=other)}
    note = comparison_layout(runs, {run: {} for run in runs}).note
    assert re.search(r"\(1\): [^(]*kind = community\. \(2\): [^(]*kind = army\.", note)


def test_the_reference_is_found_in_the_table_that_the_term_reads():
    frames = {"a": {"g": ["x", "y", "z"]}, "b": {"g": [10, 9, 9], "h": ["p:q", "r", "s"]}}
    known = {role: Table.from_frame(pd.DataFrame(frame), role) for role, frame in frames.items()}
    names = ["u:C(b.g)[T.10]", "u:w:C(h)[T.p:q]", "v:g[T.y]", "v:g[T.z]"]
    found = reference_levels(names, {"u": "C(b.g) + w:C(h, ref='r')", "v": "g"}, known)
    assert found == {"u:C(b.g)": "9", "u:C(h)": "r", "v:g": "x"}


def test_the_shortage_model_names_its_references():
    result = small_example.fit(
        spec={"demand": small_example.SPEC["demand"] + " + C(year)"}, starts=1
    )
    assert Manuscript(result).layout(result.tables["parameters"]).note.endswith("year = 2007.")
