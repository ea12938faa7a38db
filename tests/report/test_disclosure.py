"""What ``min_cell`` hides of rare categories, densities, maps and warnings."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.data.table import Table
from medmatch_dist.job.views import write_report
from medmatch_dist.report.disclosure import masked, suppressed, without_small_cells
from medmatch_dist.report.disclosure.rare_terms import RareTerms
from medmatch_dist.workflow.small_cells import people_by_term
from tests.run_folders import FIXTURES


def test_a_coefficient_rests_on_its_smallest_group():
    kind = np.repeat(["a", "b", "c"], [4, 50, 46])
    x = np.arange(100.0)
    columns = {"Intercept": x**0, "x": x, "most": 1.0 * (x > 2), "x:few": x * (x > 94)}
    assert people_by_term(columns) == {"Intercept": 100, "x": 99, "most": 3, "x:few": 5}
    assert people_by_term({"most": columns["most"]}, np.where(x > 2, 1.0, 7)) == {"most": 21}
    levels = {"Intercept": x**0} | {f"C(k)[T.{k}]": 1.0 * (kind == k) for k in "bc"}
    assert set(people_by_term(levels).values()) == {4}  # each is a difference from the four of a
    a, b = 1.0 * (x < 40), 1.0 * ((x < 38) | (x > 70))  # only two have a without b
    assert people_by_term({"a": a, "b": b, "a:b": a * b}) == {"a": 2, "b": 29, "a:b": 2}


def test_a_rare_term_is_found_however_a_table_spells_it():
    rare = RareTerms(5, "degree", {"C(degree)[T.do]": 3, "rural:born": 4, "beds": 5, "none": 0})
    hidden = ["human_capital_sd:do", "sorting:degree[do] x pay", "peers' C(degree)[do]"]
    hidden += ["taste_sd:born:rural", "peer:born x rural", "utility:pay:C(degree)[T.do]"]
    kept = ["human_capital_sd:dom", "C(degree)[T.md]", "rural:rural_born", "beds", "none"]
    assert rare.rows(pd.DataFrame({"name": hidden + kept})).tolist() == [True] * 6 + [False] * 5
    assert rare.masked("human_capital_sd:do is -1.5e-3.") == "human_capital_sd:do is [hidden]."
    assert rare.masked("beds is 2.5.") == "beds is 2.5."


def test_no_file_that_leaves_holds_a_rare_terms_figures(tmp_path, monkeypatch):
    """Its figures are made unmistakable, in every table of an old run."""
    result, name = mm.load(FIXTURES / "match-format-1"), "utility:log(beds)"
    tables = {label: table.copy() for label, table in result.tables.items()}
    tables["willingness_to_pay"] = tables["willingness_to_pay"].assign(lower=0.0, upper=1e5)
    marked = set()
    for label, table in tables.items():
        rows = table.select_dtypes(exclude="number").map(lambda text: "log(beds)" in text)
        if rows.any(axis=None):
            table.loc[rows.any(axis=1), table.select_dtypes("float").columns] = 777777.0
            marked.add(label)
    tables["covariance"][name] = 777777.0
    tables["willingness_to_pay"].loc[lambda table: table.name == name, "std_error"] = 1.0
    assert {"parameters", "covariance", "moments", "willingness_to_pay"} <= marked
    warning = f"{name} is at its bound, 777777."
    result = replace(result, tables=tables, warnings=[warning], people_by_term={"log(beds)": 4})
    monkeypatch.setattr(
        "medmatch_dist.report.figures.render_figure", lambda _, t, *__: t.to_csv().encode()
    )

    for min_cell, expected in (4, True), (5, False):
        out = tmp_path / str(min_cell)
        write_report(result, out, min_cell=min_cell)
        write_report({"a": result, "b": result}, out, min_cell=min_cell)
        files = [path for path in out.rglob("*.*") if re.search("777,?777", path.read_text())]
        kinds = {path.suffix for path in files}
        assert kinds == ({".csv", ".tex", ".md", ".html", ".pdf", ".png"} if expected else set())
    shown = pd.read_csv(out / "tables/parameters.csv").set_index("name")
    assert shown.status[name] == "suppressed" and shown.estimate.notna().sum() == len(shown) - 2
    assert "fewer than 5 people" in (out / "comparison.tex").read_text()


def test_a_run_without_counts_says_what_it_cannot_hide():
    result = mm.load(FIXTURES / "shortage-format-1")
    assert suppressed(result, 5).warnings[-1].code == "run-rare-terms-shown"
    assert suppressed(replace(result, people_by_term={}), 5).warnings == result.warnings


def test_a_density_loses_its_thin_ends_and_its_counts():
    curve = pd.DataFrame({"x": range(5), "density": 0.2, "count": [0, 2, 9, 7, 1]})
    tables = {"curve": curve, "uncounted": curve.drop(columns="count")}
    shown = suppressed(mm.Result("match", 0.0, [], [], tables, {}, {}, {}), 5).tables
    assert shown["curve"].x.tolist() == [2, 3] and shown["curve"]["count"].isna().all()
    assert shown["uncounted"].empty


def test_a_table_on_its_own_has_no_lone_blank():
    table = pd.DataFrame({"patients": [500, 200, 300], "matches": [497, 150, 200]})
    assert without_small_cells(table, 5).patients.isna().tolist() == [True, True, False]


def test_large_counts_in_a_text_are_hidden_when_they_could_be_totals():
    text = "1,200 residents and 3 patients are in 40 markets. Capacity fell by 9 with them."
    few = "fewer than 11 patients are in 40 markets. Capacity fell by fewer than 11 with them."
    assert masked(text, 11) == f"1,200 residents and {few}"
    assert masked(text, 11, every_count=True) == f"[hidden] residents and {few}"


@pytest.mark.parametrize("min_cell", [0, 5])
def test_a_warning_does_not_quote_a_columns_range(min_cell):
    table = Table.from_frame(pd.DataFrame({"age": [-99, *range(23, 88)]}), "people")
    with collected_warnings() as found:
        table.numbers("age")
    text = masked(found.texts[0], min_cell)
    assert "-99" in text and ("23" in text) == ("87" in text) == (min_cell == 0)
