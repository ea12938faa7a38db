"""A folder whose results a later version has corrected says so, however it is opened."""

import json

import pytest

import medmatch_dist as mm
from medmatch_dist.job.corrections import with_correction_notice
from tests.codes import having
from tests.run_folders import FIXTURES, report_text

pytestmark = pytest.mark.usefixtures("blank_figures")
ORDERED = {"spec": {"priority": "rank"}}


@pytest.mark.parametrize(
    ("saved_by", "running", "job", "topic"),
    [
        ("0.1.0", "0.6.0", {}, "0.2.0 on every model"),
        ("0.5.0", "0.6.0", ORDERED, "0.6.0 on spec.priority"),
        ("0.3.0", "0.10.1", {"prepare": [{"kind": "census"}]}, "0.6.0 on the step census"),
        ("0.5.0", "0.6.0", {"spec": {"priority": None}, "prepare": [{"kind": "types"}]}, None),
        ("0.6.0", "0.6.0", ORDERED, None),
        ("0.10.0", "0.10.1", ORDERED, None),
        ("0.5.0", "0.5.0", ORDERED, None),
    ],
)
def test_only_affected_runs_are_warned(monkeypatch, saved_by, running, job, topic):
    monkeypatch.setattr("medmatch_dist.job.corrections.__version__", running)
    result = mm.Result("match", 0.0, [], [], {}, {}, {}, job, {}, {"medmatch_dist": saved_by})
    found = [f"see {topic}." in text for text in with_correction_notice(result).warnings]
    assert found == ([True] if topic else [])


def test_both_kinds_of_report_warn(tmp_path):
    folder = FIXTURES / "match-format-1"
    mm.write_report(folder, tmp_path)
    mm.write_report({"old": folder, "loaded": mm.load(folder)}, tmp_path)
    assert report_text(tmp_path).count("0.1.0 saved this run") == 1
    assert (tmp_path / "comparison.html").read_text().count("0.1.0 saved this run") == 2


@pytest.mark.slow
def test_a_finished_folder_warns_once_until_it_is_overwritten(tmp_path):
    job, folder = mm.write_example_job("shortage", tmp_path / "example"), tmp_path / "run"

    def notices(keys, **options):
        overrides = {"estimate.starts": 1} | keys
        result = mm.run(job, folder, serial=True, overrides=overrides, **options)
        assert result.warnings == mm.load(folder).warnings
        assert "saved this run" not in (folder / "result.json").read_text()
        return len(having("run-corrected-since", result.warnings))

    assert notices({}) == 0
    document = json.loads((folder / "result.json").read_text())
    document["versions"]["medmatch_dist"] = "0.1.0"
    (folder / "result.json").write_text(json.dumps(document))
    assert notices({}) == notices({"report.digits": 2}) == 1
    assert notices({}, overwrite=True) == 0
