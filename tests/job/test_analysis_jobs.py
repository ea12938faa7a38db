"""Analyses as users run them: from job files, into run folders."""

import json
import shutil

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.analyses import Tuition
from tests.job.shipped import JOBS, keep_markets
from tests.match import economy

TUITION = '[[analysis]]\nkind = "tuition"\ndraws = 3\n'
POLICY = '[[analysis]]\nkind = "policy"\ndraws = 3\nsubsidy = 5000\nwhere = "rural"\n'

pytestmark = pytest.mark.usefixtures("blank_figures")


def extend(job, *sections, top=""):
    job.write_text(top + economy.JOB + "".join(sections))


def forbid(monkeypatch, target):
    monkeypatch.setattr(f"medmatch_dist.{target}", lambda *_: pytest.fail(f"ran {target}"))


def test_analyses_are_added_to_a_finished_run(job, finished_run, tmp_path, monkeypatch):
    out = tmp_path / "out"
    extend(job, TUITION, POLICY)
    at_once = mm.run(job, tmp_path / "at once", serial=True)
    first = mm.load(shutil.copytree(finished_run, out))
    forbid(monkeypatch, "match.session.MatchSession.estimate")
    extend(job, TUITION)
    mm.run(job, out, serial=True)
    # Neither a finished analysis nor one that the job no longer lists is touched.
    forbid(monkeypatch, "match.analyses.tuition.solve")
    extend(job, TUITION, POLICY)
    mm.run(job, out, serial=True)
    extend(job, POLICY.replace("5000", "7000"))
    assert set(mm.run(job, out, serial=True).tables["policy"].subsidy) == {7000}
    last = mm.run(job, out, serial=True, overrides={"analysis.1.subsidy": 5000})

    for result in last, mm.load(out):
        assert result.work == first.work and result.warnings == at_once.warnings
        assert result.job == at_once.job and result.tables.keys() == at_once.tables.keys()
        for name, table in at_once.tables.items():
            pd.testing.assert_frame_equal(result.tables[name], table, obj=name)
    assert {path.stem for path in (out / "tables").iterdir()} == last.tables.keys()


def test_a_failing_analysis_loses_nothing(job, tmp_path, monkeypatch):
    extend(job, POLICY, TUITION)
    monkeypatch.setattr(Tuition, "_compute", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        mm.run(job, tmp_path / "out", serial=True, overrides={"estimate.budget": 0})
    assert list(mm.load(tmp_path / "out").analyses) == ["policy"]
    assert (tmp_path / "out/tables/parameters.csv").exists()


def test_given_parameters_need_no_estimate(job, tmp_path, monkeypatch, capsys):
    forbid(monkeypatch, "match.session.MatchSession.estimate")
    (job.parent / "truth.json").write_text(json.dumps(economy.TRUTH))
    doubled = TUITION + 'parameters = { "utility:salary" = 2.0 }\n'
    extend(job, TUITION, doubled, top='parameters = "truth.json"\n')
    assert main(["run", str(job), "--out", str(tmp_path / "out"), "--serial"]) == 0
    assert "Implicit tuition (tuition_2)" in capsys.readouterr().out
    result = mm.load(tmp_path / "out")
    assert result.parameters.estimate.to_dict() == economy.TRUTH
    halved = (result.tables["tuition"].estimate / 2).tolist()
    assert result.tables["tuition_2"].estimate.tolist() == pytest.approx(halved)
    assert "Nothing was estimated" in (tmp_path / "out/report.html").read_text()


def test_a_description_alone_starts_no_workers(job, tmp_path, monkeypatch):
    forbid(monkeypatch, "runtime.execution.Execution.workers")
    extend(job, 'skip = true\n[[analysis]]\nkind = "describe"\n')
    assert mm.run(job, tmp_path / "out").parameters.empty
    assert (tmp_path / "out/tables/describe_summary.csv").exists()


def test_a_folder_from_before_these_keys_takes_an_analysis(
    job, finished_run, tmp_path, monkeypatch
):
    path = shutil.copytree(finished_run, tmp_path / "out") / "result.json"
    document = json.loads(path.read_text())
    for keys, key in [("job", "prepare"), ("job", "analysis"), ("diagnostics", "sampling")]:
        del document[keys][key]
    del document["analyses"], document["job"]["estimate"]["two_step"]
    path.write_text(json.dumps(document))
    with pytest.raises(mm.InputError, match=r"changed: estimate\.two_step\)"):
        mm.run(job, path.parent)  # in this version, only a job that asks for it takes one step
    document["versions"]["medmatch_dist"] = "0.6.0"
    path.write_text(json.dumps(document))
    with pytest.raises(mm.InputError, match=r"changed: estimate\.two_step\)"):
        mm.run(job, path.parent, overrides={"estimate.two_step": True})
    forbid(monkeypatch, "match.session.MatchSession.estimate")
    extend(job, TUITION)
    assert "tuition" in mm.run(job, path.parent, serial=True).tables
    assert mm.run(job, path.parent).job["estimate"]["two_step"] is False


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ('[[analysis]]\nkind = "tution"', "In analysis 1: analysis.kind cannot be 'tution'. Did"),
        ('[analysis]\nkind = "tuition"', "write [[analysis]]"),
        (TUITION + 'methd = "flow"', "Did you mean 'method'"),
        (TUITION + 'markets = ["m2"]', "there is no market 'm2'"),
        (TUITION + 'name = "../x"', "analysis.name"),
        (TUITION + 'name = "ratios"', "would be named ratios"),
        (TUITION + POLICY + 'name = "tuition_markets"', "would be named tuition_markets"),
        (TUITION + "parameters = { salary = 1 }", "Did you mean 'utility:salary'"),
        ("skip = true\n" + TUITION, "give a finite value for"),
        ("skip = true", "has no [[analysis]]"),
        ('holdout = ["m0", "m1"]', "holds out every market"),
        (POLICY.replace("5000", "0"), "must change something"),
        (POLICY.replace('"rural"', '"score > 1"'), "where: there is no column 'score'"),
        (POLICY + "share = 0.001", "too small"),
        ('[[analysis]]\nkind = "fit"\nresidents = "residents.csv"', "need both"),
    ],
)
def test_bad_analyses_are_refused_before_any_work(
    job, tmp_path, monkeypatch, capsys, section, message
):
    forbid(monkeypatch, "runtime.execution.Execution.workers")
    extend(job, section)
    assert main(["run", str(job), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_six_specifications_have_table_b1s_parameters(tmp_path):
    assert (
        main(["example", "match", str(tmp_path / "data"), "--size", "paper", "--endogenous"]) == 0
    )
    keep_markets(tmp_path / "data", ["2010"])
    names = [
        mm.load_job(
            shutil.copy(path, tmp_path), {"moments.weight_replicates": 500}
        ).problem.parameter_names
        for path in sorted((JOBS / "table-b1").glob("*.toml"))
    ]
    assert list(map(len, names)) == [25, 22, 19, 27, 24, 21]
    assert set(names[3]) == set(json.loads((tmp_path / "data/truth.json").read_text()))
