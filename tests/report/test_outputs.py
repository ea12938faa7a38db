"""Saved runs as tables, figures and pages. The fixtures are runs on synthetic data."""

import html
import json
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.report.disclosure import masked, without_small_cells
from medmatch_dist.report.tables.markup import render_latex, render_markdown
from tests.match import economy
from tests.report.samples import AWKWARD, awkward_layout, awkward_table
from tests.run_folders import FIXTURES, Page


def test_a_format_1_folder_opens_whole_and_gets_its_figures(reported_folder):
    folder = reported_folder
    document, result = json.loads((folder / "result.json").read_text()), mm.load(folder)
    assert document["format_version"] == 1 and result.tables.keys() == document["tables"].keys()
    for name, columns in document["tables"].items():
        for column in columns:
            expected = pd.Series(column["values"], dtype=column["type"], name=column["name"])
            pd.testing.assert_series_equal(result.tables[name][column["name"]], expected)
    assert (result.job, result.analyses) == (document["job"], document.get("analyses", {}))
    assert html.escape(result.parameters.index[1], quote=False) in result._repr_html_()

    count = len(Page(folder / "report.html").links)
    for suffix, start in ("pdf", b"%PDF"), ("png", b"\x89PNG"):
        starts = [path.read_bytes()[:4] for path in folder.glob(f"figures/*.{suffix}")]
        assert starts == [start] * count and count > 2


def test_a_run_from_before_the_corrections_says_so(tmp_path, capsys, blank_figures):
    shutil.copytree(FIXTURES / "match-format-1", tmp_path / "old")
    assert main(["report", str(tmp_path / "old")]) == 0
    assert "medmatch 0.1.0 saved this run" in capsys.readouterr().err


def test_names_stay_text_in_markdown_latex_and_notebooks():
    table = awkward_layout()
    page = MarkdownIt("gfm-like", {"linkify": False}).render(render_markdown(table))
    cells = re.findall("<t[hd] [^>]*>(.*?)</t[hd]>", page)
    assert cells[::2] == [html.escape(text) for text in (AWKWARD[0], *AWKWARD)]
    assert cells[3::2] == ["-1.500", "-", "-inf", "12,346"]

    assert r"\textless{}b\textgreater{}a\_b" in render_latex(table)
    assert r"Orl\'{e}ans" in render_latex(table) and "& $-$1.500" in render_latex(table)
    result = mm.Result("match", 0.0, AWKWARD, [], {"parameters": awkward_table()}, {}, {}, {})
    assert "<b>" not in result._repr_html_()


def test_runs_side_by_side(tmp_path, capsys):
    runs = [FIXTURES / f"{model}-format-1" for model in ("match", "shortage")]
    assert main(["report", *map(str, runs), "--out", str(tmp_path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    first = mm.load(runs[0]).parameters.iloc[0]
    assert lines[0].split() == [run.name for run in runs]
    assert lines[1].split() == [first.name, f"{first.estimate:#.4g}"]
    assert lines[2].split() == [f"({first.std_error:#.4g})"]
    tidy = pd.read_csv(tmp_path / "comparison.csv")
    tidy = tidy.set_index(["run", "name"])
    for run in runs:
        expected = mm.load(run).parameters.estimate
        assert tidy.estimate[run.name][expected.index].tolist() == expected.tolist()
    assert {"Panel B: Human capital", "Log wage"} <= set(Page(tmp_path / "comparison.html").text)


def test_small_cells_and_what_would_give_them_away():
    groups = pd.DataFrame(
        {"group": ["all", "a", "b", "c"], "patients": [903, 3, 500, 400], "estimate": 0.5}
    )
    shown = without_small_cells(groups, 6)
    assert shown.estimate.isna().tolist() == shown.patients.isna().tolist() == [0, 1, 0, 1]
    assert without_small_cells(groups, 3).equals(groups)
    shares = (pd.Series(np.arange(100) < k).astype(float) for k in (2, 30, 40))
    traits = pd.DataFrame([{"count": 100, "mean": x.mean(), "sd": x.std()} for x in shares])
    assert without_small_cells(traits, 6)["mean"].isna().tolist() == [True, True, False]
    assert masked("3 residents, 2 of 90 rows and 1,003 people in 4 markets", 6) == (
        "fewer than 6 residents, fewer than 6 of 90 rows and 1,003 people in 4 markets"
    )


@pytest.mark.slow
def test_nothing_that_leaves_holds_a_residents_row(job, tmp_path, capsys, blank_figures):
    residents, _ = economy.tables()
    residents.assign(score=residents.score.mask(residents.index < 2)).to_csv(
        job.parent / "residents.csv", index=False
    )
    out, text = tmp_path / "out", job.read_text()
    job.write_text(text + '[[analysis]]\nkind = "describe"\n')
    command = ["run", str(job), "--out", str(out), "--serial", "--set", "data.missing=drop"]
    assert main(command) == 0
    printed = "".join(capsys.readouterr())
    everything = printed + "".join(p.read_text() for p in out.rglob("*") if p.is_file())
    assert not [
        name for name in residents.resident if f'"{name}' in everything or f"{name}," in everything
    ]
    assert not [score for score in residents.score if f"{score:.9f}"[:-1] in everything]
    assert "2 of residents" in printed

    assert main([*command, "--set", "report.min_cell=5"]) == 0
    assert "fewer than 5 of residents" in capsys.readouterr().err
    assert main(["report", str(out), "--out", str(tmp_path / "release")]) == 0
    assert not (tmp_path / "release/result.json").exists()
    for place in out, tmp_path / "release":
        assert pd.read_csv(place / "tables/dropped.csv").rows.isna().all()
        assert "2 of residents" not in (place / "report.html").read_text()
    assert mm.load(out).tables["dropped"].rows[0] == 2

    assert main(["report", str(out)]) == 0
    (out / "tables/mine.csv").write_text("a\n")
    assert list(out.glob("figures/describe*")) and list(out.glob("tables/describe*.tex"))
    job.write_text(text)
    assert main([*command, "--overwrite"]) == 0
    assert not list(out.glob("*/describe*")) and (out / "tables/mine.csv").exists()
