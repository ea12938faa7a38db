"""The how-to pages' examples run as a reader would run them, and print what the pages show."""

import re
import shlex
from pathlib import Path

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from tests.manual import DOCS


def blocks(page, language):
    text = (DOCS / "how-to" / page).read_text("utf-8")
    return re.findall(f"```{language}\n(.*?)```", text, re.DOTALL)


def run_commands(code):
    for _, *words in map(shlex.split, code.splitlines()):
        assert main(words + ["--serial"] * (words[0] == "run")) == 0


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch, blank_figures):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", ["from-python.md", "given-preferences.md"])
def test_the_python_examples_print_what_the_page_shows(page, capsys):
    names = {}
    for code in blocks(page, "python"):
        exec(code, names)
    assert capsys.readouterr().out.split() == "".join(blocks(page, "text")).split()


def test_the_commands_lead_from_a_job_to_a_manuscript_and_a_release(capsys):
    first, *later = blocks("running.md", "sh")
    estimates, refusal = blocks("running.md", "text")
    run_commands(first)
    assert estimates in capsys.readouterr().out
    _, *into_used_folder = shlex.split(later[0].replace("runs/hessian", "runs/study"))
    assert main([*into_used_folder, "--serial"]) == 2
    assert refusal in capsys.readouterr().err

    with Path("study/job.toml").open("a") as job:
        job.write(blocks("running.md", "toml")[0])
    run_commands("".join(later))
    assert Path("runs/study/tables/groups.csv").exists()

    page = "tables-and-maps.md"
    Path("labels.toml").write_text(blocks(page, "toml")[0])
    run_commands("".join(blocks(page, "sh")))
    start_of_table = Path("runs/study/tables/parameters.md").read_text("utf-8").splitlines()[:7]
    assert "\n".join(start_of_table) in (DOCS / "how-to" / page).read_text("utf-8")
    exec(blocks(page, "python")[0], {})
    assert "Baseline" in Path("paper/comparison.tex").read_text("utf-8")

    run_commands(blocks("confidential-data.md", "sh")[0])
    assert {path.name for path in Path("release").iterdir()} == {"report.html", "tables", "figures"}


def problem_with(data):
    """The shortage example, with its `[data]` section replaced."""
    job = Path("study/job.toml").read_text()
    Path("study/other.toml").write_text(job.replace('[data]\nmarkets = "markets.csv"\n', data))
    return mm.load_job("study/other.toml").problem


def test_each_way_to_name_a_table_reads_the_same_markets():
    expected = mm.load_job(mm.write_example_job("shortage", "study")).problem.markets
    markets = pd.read_csv("study/markets.csv")
    Path("study/markets.csv").unlink()
    markets.to_stata("study/markets.dta", write_index=False)
    markets.to_csv("study/markets.txt", sep=";", decimal=",", encoding="cp1250", index=False)
    with pd.ExcelWriter("study/study.xlsx") as workbook:
        markets.head(3).to_excel(workbook, sheet_name="Notes", index=False)
        markets.to_excel(workbook, sheet_name="Markets", index=False)
    for data in blocks("files.md", "toml"):
        pd.testing.assert_frame_equal(problem_with(data).markets, expected)


def test_the_declared_codes_drop_their_rows():
    mm.write_example_job("shortage", "study")
    markets = pd.read_csv("study/markets.csv")
    markets.loc[[1, 7, 20], "part_time"] = -99
    markets.to_csv("study/markets.csv", index=False)
    assert len(problem_with(blocks("missing-values.md", "toml")[-1]).markets) == len(markets) - 3

    spec = mm.shortage.Spec(quantity="fte", demand="log(surgeries)", supply="part_time")
    names = {"mm": mm, "pd": pd, "spec": spec}
    exec(blocks("missing-values.md", "python")[0], names)
    assert len(names["problem"].markets) == len(markets) - 3
