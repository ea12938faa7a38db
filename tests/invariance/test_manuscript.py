"""A manuscript's table, when a column is renamed but keeps its label, or is in another unit."""

from dataclasses import replace

import pytest

import medmatch_dist as mm
from medmatch_dist.report.restyle import restyled
from medmatch_dist.report.tables.manuscript import Manuscript
from tests.run_folders import FIXTURES


def layouts(result, labels=None):
    manuscript = Manuscript(restyled({"": result}, labels)[""])
    named = (name for name, table in result.tables.items() if {"name", "term"} & set(table))
    return {name: manuscript.layout(result.tables[name], name) for name in named}


@pytest.mark.parametrize(
    ("model", "column"), [("match", "beds"), ("access", "comorbid"), ("shortage", "unemployment")]
)
def test_a_renamed_column_with_the_same_label(model, column, tmp_path):
    folder = FIXTURES / f"{model}-format-1"
    text = (folder / "result.json").read_text("utf-8")
    (tmp_path / "result.json").write_text(text.replace(column, "a_1"), "utf-8")
    before = layouts(mm.load(folder), {column: "My label"})
    assert before == layouts(mm.load(tmp_path), {"a_1": "My label"})
    assert any("My label" in row.cells[0] for row in before["parameters"].rows)


@pytest.mark.parametrize("unit", [1e-15, 1e-6, 1e9])
def test_no_unit_rounds_a_standard_error_away(unit):
    result = mm.load(FIXTURES / "match-format-1")
    table = result.tables["parameters"].dropna(subset="std_error")
    table.loc[table.index[0], ["estimate", "std_error"]] *= unit
    rows = layouts(replace(result, tables={"parameters": table}))["parameters"].rows
    errors = [float(r.cells[1].strip("()").replace(",", "")) for r in rows if r.kind == "beneath"]
    assert sorted(errors) == pytest.approx(sorted(table.std_error), rel=0.5, abs=0)
