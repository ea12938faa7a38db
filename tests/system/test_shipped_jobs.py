"""The jobs in jobs/ run every analysis, and neither Ray nor interruptions change their results."""

import importlib
from functools import cache

import pytest

import medmatch_dist as mm
from medmatch_dist.settings import kind_of
from tests.conftest import leave_figures_blank
from tests.job.shipped import QUICK, keep_markets, quick_flags, write_shipped_job
from tests.run_folders import numbers, report_text
from tests.system.sandbox import MEDMATCH

# Some markets are enough for these comparisons. The match job holds 2010 out of the estimate.
MARKETS = {
    "match": ["2008", "2009", "2010"],
    "access": ["R1-2013", "R1-2014", "R3-2013", "R3-2014"],
}


@pytest.fixture(scope="module")
def serial_run(tmp_path_factory):
    """A function that gives a model's job and the folder of its serial run, which is made once."""

    @cache
    def run(model):
        folder = tmp_path_factory.mktemp(model)
        job = write_shipped_job(model, folder)
        if model in MARKETS:
            keep_markets(folder / "data", MARKETS[model])
        with pytest.MonkeyPatch.context() as patch:
            leave_figures_blank(patch)
            mm.run(job, folder / "serial", serial=True, overrides=QUICK[model])
        return job, folder / "serial"

    return run


def assert_reports_every_kind(folder, model):
    kinds = importlib.import_module(f"medmatch_dist.{model}.analyses").ANALYSES
    records, page = mm.load(folder).analyses.values(), report_text(folder)
    assert {record["settings"]["kind"] for record in records} == {kind_of(a) for a in kinds}
    for record in records:
        assert all(about["text"] in page for about in record["tables"].values())
        assert all(figure["caption"] in page for figure in record["figures"])


@pytest.mark.parametrize("model", QUICK)
def test_ray_gives_the_serial_result(model, serial_run, tmp_path, shared_ray, ray_client):
    (job, serial), out = serial_run(model), tmp_path / "ray"
    flags = ["--address", shared_ray, "--workers", 2, *quick_flags(model)]
    printed = ray_client.run(*MEDMATCH, "run", job, "--out", out, *flags)
    assert numbers(out) == numbers(serial)
    assert model == "match" or "Log likelihood" in printed
    assert_reports_every_kind(out, model)


@pytest.mark.parametrize("model", ["access", "shortage"])
def test_a_run_interrupted_in_every_stage_gives_the_same_result(
    model, serial_run, tmp_path, blank_figures
):
    path, serial = serial_run(model)
    job, seen = mm.load_job(path, QUICK[model]), set()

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
    assert len(seen) > 3 and numbers(tmp_path / "out") == numbers(serial)
    assert_reports_every_kind(tmp_path / "out", model)
