"""The access and shortage jobs in jobs/: every analysis, on Ray, and through interruptions."""

import html
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import medmatch_dist as mm
from medmatch_dist.access.analyses import ANALYSES as ACCESS
from medmatch_dist.cli.main import main
from medmatch_dist.settings import kind_of
from medmatch_dist.shortage.analyses import ANALYSES as SHORTAGE
from tests.runtime.test_ray import MEDMATCH, sandbox  # noqa: F401

QUICK = {
    "access": {"estimate.starts": 2, **{f"analysis.{k}.draws": 0 for k in range(2, 8)}},
    "shortage": {
        "estimate.starts": 2,
        "estimate.standard_errors": "bootstrap",
        "estimate.replicates": 20,
        "analysis.2.models": ["2sls", "maddala_nelson"],
    },
}


def numbers(folder):
    document = json.loads((folder / "result.json").read_text())
    return document["tables"], document["log_likelihood"]


@pytest.mark.parametrize(
    ("model", "size", "kinds"), [("access", "small", ACCESS), ("shortage", "paper", SHORTAGE)]
)
def test_ray_and_an_interrupted_run_agree(model, size, kinds, tmp_path, sandbox):  # noqa: F811
    assert main(["example", model, str(tmp_path / "data"), "--size", size]) == 0
    job = Path(shutil.copy(Path(__file__).parents[2] / f"jobs/{model}/job.toml", tmp_path))
    settings = [f"--set={key}={value}" for key, value in QUICK[model].items()]
    printed = sandbox.run(*MEDMATCH, "run", job, "--out", tmp_path / "ray", *settings)
    assert "Log likelihood" in printed

    loaded, seen = mm.load_job(job, QUICK[model]), set()

    def stop_once_in_each_stage(progress):
        if progress.done and not progress.replaying and progress.stage not in seen:
            seen.add(progress.stage)
            raise KeyboardInterrupt

    for _ in range(30):
        try:
            result = mm.run(loaded, tmp_path / "out", serial=True, progress=stop_once_in_each_stage)
            break
        except KeyboardInterrupt:
            continue
    assert len(seen) > 3 and numbers(tmp_path / "out") == numbers(tmp_path / "ray")
    records = result.analyses.values()
    assert {record["settings"]["kind"] for record in records} == {kind_of(a) for a in kinds}
    page = html.unescape((tmp_path / "ray/report.html").read_text())
    assert all(about["text"] in page for r in records for about in r["tables"].values())


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_each_model_loads_on_first_use(model):
    code = f"import medmatch_dist as mm; print(mm.{model}.Spec.__module__)"
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == f"medmatch_dist.{model}.spec"
