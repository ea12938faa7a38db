"""Every analysis of every model gives on Ray what it gives in one process."""

import pytest

import medmatch_dist as mm
from tests.job.shipped import QUICK, quick_flags, write_shipped_job
from tests.run_folders import numbers, report_text
from tests.system.sandbox import MEDMATCH


@pytest.mark.parametrize("model", QUICK)
def test_ray_gives_the_serial_result(model, tmp_path, sandbox, blank_figures):
    job, out = write_shipped_job(model, tmp_path), tmp_path / "ray"
    serial = mm.run(job, tmp_path / "serial", serial=True, overrides=QUICK[model])
    printed = sandbox.run(*MEDMATCH, "run", job, "--out", out, "--workers", 2, *quick_flags(model))
    assert numbers(out) == numbers(tmp_path / "serial")
    assert model == "match" or "Log likelihood" in printed
    page = report_text(out)
    for record in serial.analyses.values():
        assert all(about["text"] in page for about in record["tables"].values())
        assert all(figure["caption"] in page for figure in record["figures"])
