"""Tables in print: each figure stays with its row, and reads as the number that it stands for."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import medmatch_dist as mm
from medmatch_dist.job.views import write_report
from medmatch_dist.report.sample_sizes import sample_sizes
from medmatch_dist.report.tables.manuscript import Manuscript
from medmatch_dist.report.tables.markup import render_latex
from medmatch_dist.report.tables.numbers import Format
from tests.report.samples import AWKWARD
from tests.run_folders import FIXTURES, Page

pytestmark = pytest.mark.usefixtures("blank_figures")


def printed(table, name="", model="match", **analyses):
    layout = Manuscript(mm.Result(model, 0.0, [], [], {}, {}, {}, {}, analyses=analyses)).layout(
        pd.DataFrame(table), name
    )
    return [layout.header, *(row.cells for row in layout.rows)]


@given(st.floats(-1e18, 1e18).filter(lambda x: abs(x) > 1e-300), st.integers(0, 10), st.booleans())
def test_a_number_is_rounded_and_never_to_zero(value, digits, in_dollars):
    text = Format.of(value, np.nan, digits, in_dollars).number(value)
    assert float(text.replace(",", "").replace("$", "")) == pytest.approx(value, rel=1, abs=0)
    assert float(text.replace(",", "").replace("$", "")) and ("$" in text) == in_dollars


def test_the_papers_table_7():
    """Four of its rows, with the parameters in the order of a result."""
    rows = [
        ("human_capital:mcat", 0.08141, 0.00704, "estimated"),
        ("human_capital_sd:do", 0.8845, np.nan, "fixed"),
        ("utility:community", -5001.3, 2016.2, "estimated"),
        ("taste_sd:case_mix", 4503.4, 1037.0, "estimated"),
    ]
    table = pd.DataFrame(rows, columns=["name", "estimate", "std_error", "status"])
    assert [row[-1] for row in printed(table)] == [
        *("Estimate", "Panel A: Residents' preferences over programs", "-5,001", "(2,016)"),
        *(
            "4,503",
            "(1,037)",
            "Panel B: Human capital",
            "0.081",
            "(0.007)",
            f"{0.8845:.3f}",
            "(fixed)",
        ),
    ]
    paid = table[2:].assign(lower=[-np.inf, 2400], upper=[-1000, 6600])
    assert printed(paid, "willingness_to_pay")[1:3] == [
        ["Community", "-$5,001", "[-inf, -1,000]"],
        ["", "(2,016)", ""],
    ]


def test_each_regression_is_a_column():
    rows = [
        ("y", "Intercept", 1.0, 0.5, 30),
        ("y", "a", 2.0, 0.25, 30),
        ("z", "Intercept", 3.0, 0.75, 1200),
        ("z", "b", -4.0, 0.125, 1200),
    ]
    table = pd.DataFrame(rows, columns=["outcome", "term", "estimate", "std_error", "observations"])
    assert printed(table) == [
        ["", "Y\n(1)", "Z\n(2)"],
        *(["A", "2.000", ""], ["", "(0.250)", ""], ["B", "", "-4.000"], ["", "", "(0.125)"]),
        *(["Constant", "1.000", "3.000"], ["", "(0.500)", "(0.750)"]),
        ["Observations", "30", "1,200"],
    ]
    # With a figure that the wide form has no place for, or two for one cell, the rows stay.
    for long in table.assign(mine=7.5), pd.concat([table, table]):
        assert printed(long)[0][:3] == ["Outcome", "", "Estimate"]
    assert printed(table[:0]) == [["Outcome", "", "Estimate", "Observations"]]


def test_only_a_policys_costs_are_in_dollars():
    table = pd.DataFrame({"subsidy": [5e3, 5e3, 1e4, 1e4], "seats": 0, "equilibrium": "general"})
    table["statistic"] = ["change in matches", "cost"] * 2
    table = table.assign(estimate=[10.23, 1.6e6, 17.3, 3.3e6], std_error=np.nan)
    record = {"settings": {"kind": "policy"}, "tables": {"rural": {}}}
    assert [row[1:] for row in printed(table, "rural", rural=record)] == [
        ["Statistic", "Subsidy of $5,000\n(1)", "Subsidy of $10,000\n(2)"],
        ["Change in matches", "10.23", "17.30"],
        ["Cost", "$1,600,000", "$3,300,000"],
    ]


def test_a_table_too_wide_for_the_page_is_split_and_loses_nothing():
    table = pd.DataFrame(np.arange(60).reshape(2, 30) + 1000.5).add_prefix("column ")
    table.insert(0, "market", ["north", "south"])
    result = mm.Result("match", 0.0, [], [], {}, {}, {}, {})
    text = render_latex(Manuscript(result).layout(table.round()))
    assert text.count("north") == text.count(r"\toprule") > 1
    assert sorted(re.findall(r"1,\d+", text)) == sorted(
        f"{value:,.0f}" for value in table.iloc[:, 1:].to_numpy().ravel()
    )


def test_the_sample_of_a_note_leaves_out_the_held_out_markets():
    markets = pd.DataFrame({"market": ["2010", "2011"], "patients": [7.0, 9], "physicians": [2, 3]})
    job = {"estimate": {"holdout": [2011]}}
    result = mm.Result("access", 0.0, [], [], {"markets": markets}, {}, {}, job)
    assert sample_sizes(result) == {"patients": 7, "physicians": 2, "markets": 1}


def test_an_old_folder_takes_labels_and_digits_and_keeps_its_names(tmp_path):
    run = shutil.copytree(FIXTURES / "match-format-1", tmp_path / "run")
    saved, result = (run / "result.json").read_bytes(), mm.load(run)
    write_report(run, run, labels={"beds": AWKWARD[0]}, digits=5)
    assert (run / "result.json").read_bytes() == saved
    assert pd.read_csv(run / "tables/parameters.csv").name.tolist() == list(result.parameters.index)
    page, (estimate, error, _) = (
        Page(run / "report.html"),
        result.parameters.loc["utility:log(beds)"],
    )
    assert "b" not in page.tags and {f"Log {AWKWARD[0]}", f"({error:.5f})"} <= set(page.text)
    text, markets = (run / "tables/parameters.tex").read_text(), result.tables["markets"]
    assert rf"b\textgreater{{}} 5\% \& \#1 & {estimate:.5f} \\" in text and "utility:" not in text
    assert f"{markets.residents.sum():,} residents" in text and "simulated moments" in text

    write_report({"first": result, "second": run}, tmp_path, labels={"beds": "Cots", "first": "A"})
    rows = [line.split(" | ") for line in (tmp_path / "comparison.md").read_text().splitlines()]
    assert rows[0][1:] == ["A (1)", "second (2) |"]
    paid = result.tables["willingness_to_pay"].set_index("name").estimate["utility:log(beds)"]
    assert [row[1] for row in rows if row[0] == "| Log Cots"][1:] == [rf"\${paid:,.0f}"]


def test_summary_statistics_have_a_column_for_each_group():
    rows = [
        *(("all", "patients", "", 1500, np.nan, np.nan), ("area a", "patients", "", 9, None, None)),
        *(("all", "age", "", 1500, 41.0, 2.5), ("area a", "age", "", np.nan, np.nan, np.nan)),
    ]
    table = pd.DataFrame(rows, columns=["group", "variable", "level", "count", "mean", "sd"])
    assert [row[2:] for row in printed(table, model="access")] == [
        *(["All\n(1)", "Area a\n(2)"], ["1,500", "9"], ["41.000", "-"], ["(2.500)", ""]),
    ]
