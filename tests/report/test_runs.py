"""Labels and rare categories, from a job's tables to the files of its run."""

import json
import shutil

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.example import make_incomes
from medmatch_dist.report.disclosure import suppressed
from tests.invariance.harness import Inputs, renamed, shuffled
from tests.match import economy
from tests.run_folders import report_text

pytestmark = pytest.mark.usefixtures("blank_figures")


def test_the_residents_behind_each_term_of_the_match_model():
    """They are counted without the held-out market, whatever the names and the order of rows."""
    residents, programs = economy.tables()
    inputs = Inputs({"residents": residents, "programs": programs}, economy.SPEC, {}, {})
    inputs = shuffled(renamed(inputs, {"degree": "school", "rural": "far"}))
    problem = economy.problem(tuple(inputs.tables.values()), inputs.keys, holdout=["m1"])
    found = problem.analyze("describe").people_by_term
    matches = residents.query("market == 'm0'").merge(programs)
    assert found["far:rural_born"] == (matches.rural & matches.rural_born).sum()
    assert found["far"] == matches.rural.sum()
    at_home = (matches.state == matches.birth_state).value_counts().min()
    assert found["same(state, birth_state)"] == at_home
    assert found["C(school)[T.md]"] == found["school[md]"] == matches.degree.value_counts().min()


def test_a_finished_run_takes_labels_and_counts_without_estimating(
    job, finished_run, tmp_path, capsys
):
    out = shutil.copytree(finished_run, tmp_path / "out")
    before = mm.load(out)
    saved = json.loads((out / "result.json").read_text())
    del saved["people_by_term"]  # as an earlier version left it
    (out / "result.json").write_text(json.dumps(saved))
    rare = int(before.people_by_term["rural:rural_born"])
    keys = f'[report]\nmin_cell = {rare + 1}\n[report.labels]\nbeds = "Cots"\nscoer = "Exam"\n'
    job.write_text(job.read_text() + keys)
    assert main(["run", str(job), "--out", str(out), "--serial"]) == 0
    printed = capsys.readouterr()
    assert "result already" in printed.err and "Did you mean 'score'" in printed.err
    assert mm.load(out).parameters.equals(before.parameters) and "Log Cots" in report_text(out)
    shown = pd.read_csv(out / "tables/parameters.csv").set_index("name").estimate
    assert shown.index[shown.isna()].tolist() == ["utility:rural:rural_born"]
    assert f"{before.parameters.estimate['utility:rural:rural_born']:#.4g}" not in printed.out

    (tmp_path / "labels.toml").write_text('[report.labels]\nscore = "Exam"\n')
    assert (
        main(["report", str(out), "--labels", str(tmp_path / "labels.toml"), "--digits", "5"]) == 0
    )
    row = f"| Exam | {before.parameters.estimate[economy.SCORE]:.5f} |"
    assert row in (out / "tables/parameters.md").read_text()
    assert main(["report", str(out), "--labels", str(job)]) == 2


def test_a_rare_category_of_an_analysiss_own_formula():
    incomes = make_incomes(0)[:200].assign(few=lambda table: table.index.isin([3, 5, 8, 13]))
    keys = {"data": incomes, "terms": "experience + few"}
    result = economy.problem().analyze("interval_regression", **keys)
    shown = suppressed(result, 5).tables["interval_regression"]
    assert shown.name[shown.estimate.isna()].tolist() == ["mean:few"]
