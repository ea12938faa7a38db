"""The jobs in jobs/ run every analysis, and interruptions do not change their results."""

import pytest

import medmatch_dist as mm
from medmatch_dist.access.analyses import ANALYSES as ACCESS
from medmatch_dist.match.analyses import ANALYSES as MATCH
from medmatch_dist.settings import kind_of
from medmatch_dist.shortage.analyses import ANALYSES as SHORTAGE
from tests.job.shipped import QUICK, keep_markets, write_shipped_job
from tests.run_folders import numbers, report_text


def assert_reports_every_kind(folder, kinds):
    records, page = mm.load(folder).analyses.values(), report_text(folder)
    assert {record["settings"]["kind"] for record in records} == {kind_of(a) for a in kinds}
    for record in records:
        assert all(about["text"] in page for about in record["tables"].values())
        assert all(figure["caption"] in page for figure in record["figures"])


@pytest.mark.slow
def test_the_study_job_reports_every_analysis(tmp_path):
    job = write_shipped_job("match", tmp_path)
    keep_markets(tmp_path / "data", ["2009", "2010"])
    mm.run(job, tmp_path / "out", serial=True, overrides=QUICK["match"])
    assert_reports_every_kind(tmp_path / "out", MATCH)


@pytest.mark.parametrize(("model", "kinds"), [("access", ACCESS), ("shortage", SHORTAGE)])
@pytest.mark.slow
def test_a_run_interrupted_in_every_stage_gives_the_same_result(
    model, kinds, tmp_path, blank_figures
):
    path = write_shipped_job(model, tmp_path)
    if model == "access":
        keep_markets(tmp_path / "data", ["R1-2013", "R1-2014", "R3-2013", "R3-2014"])
    job, seen = mm.load_job(path, QUICK[model]), set()
    mm.run(job, tmp_path / "whole", serial=True)

    def stop_once_in_each_stage(progress):
        if progress.done and not progress.replaying and progress.stage not in seen:
            seen.add(progress.stage)
            raise KeyboardInterrupt

    for _ in range(30):
        try:
            mm.run(job, tmp_path / "out", serial=True, progress=stop_once_in_each_stage)
            break
        except KeyboardInterrupt:
            continue
    assert len(seen) > 3 and numbers(tmp_path / "out") == numbers(tmp_path / "whole")
    assert_reports_every_kind(tmp_path / "out", kinds)
