"""A folder from before version 0.8 took all markets as independent, and goes on doing so."""

import json
import shutil

import pytest

import medmatch_dist as mm
from tests.codes import the
from tests.run_folders import FIXTURES, report_text
from tests.shortage.panel import panel

pytestmark = pytest.mark.usefixtures("blank_figures")
POLICY = [{"kind": "policy", "where": "rural", "subsidy": 5000, "draws": 4}]
AS_SAVED = {"estimate.fixed": {"taste_sd:log(beds)": 1.0}, "analysis": POLICY}


def test_a_released_match_folder_gains_an_analysis_with_quality_drawn_afresh(job, tmp_path):
    saved, tables = mm.load(FIXTURES / "match-format-1"), []
    for number, keys in enumerate([{}, {"spec.shared_quality": []}]):
        folder = shutil.copytree(FIXTURES / "match-format-1", tmp_path / str(number))
        result = mm.run(job, folder, overrides=AS_SAVED | keys, serial=True)
        assert result.parameters.equals(saved.parameters) and "shared_quality" not in result.tables
        assert result.job["spec"]["shared_quality"] == []
        tables.append(mm.run(job, folder, overrides=AS_SAVED | keys, serial=True).tables["policy"])
    assert tables[0].equals(tables[1])
    assert "0.8.0 on programs" in the("run-corrected-since", mm.load(folder).warnings)
    assert "none of it lasts between markets" in report_text(folder)
    with pytest.raises(mm.InputError, match=r"changed: spec\.shared_quality"):
        mm.run(job, folder, overrides=AS_SAVED | {"spec.shared_quality": ["program"]}, serial=True)


def test_todays_folder_is_not_taken_for_one_with_another_default(job, finished_run, tmp_path):
    folder = shutil.copytree(finished_run, tmp_path / "out")
    assert "stays with a program" in report_text(folder)
    with pytest.raises(mm.InputError, match=r"changed: spec\.shared_quality"):
        mm.run(job, folder, overrides={"spec.shared_quality": []}, serial=True)


def test_an_earlier_shortage_folder_keeps_its_errors_until_it_is_overwritten(tmp_path):
    panel(0).markets.to_csv(tmp_path / "markets.csv", index=False)
    job, out = tmp_path / "job.toml", tmp_path / "out"
    job.write_text(
        'model = "shortage"\n[data]\nmarkets = "markets.csv"\n[estimate]\nstarts = 2\n'
        '[spec]\nquantity = "q"\ndemand = "w + xd"\nsupply = "w + xs"\nindicators = ["a"]\n'
    )
    earlier = mm.run(job, out, overrides={"estimate.standard_errors": "hessian"}, serial=True)
    with pytest.raises(mm.InputError, match=r"changed: estimate\.standard_errors"):
        mm.run(job, out, serial=True)
    document = json.loads((out / "result.json").read_text())
    document["versions"]["medmatch_dist"] = "0.6.0"
    (out / "result.json").write_text(json.dumps(document))
    groups = {"analysis": [{"kind": "groups"}]}
    added = mm.run(job, out, overrides=groups, serial=True)
    assert added.tables["groups"].upper.item() == pytest.approx(
        earlier.tables["totals"].upper.iloc[-1]
    )
    assert "0.8.0 on programs" in the("run-corrected-since", mm.load(out).warnings)
    again = mm.run(job, out, overrides=groups, serial=True, overwrite=True)
    assert (
        again.tables["groups"].unobserved_sd.item()
        > 1.3 * added.tables["groups"].unobserved_sd.item()
    )
