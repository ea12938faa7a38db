"""The manual's examples run, and its reference lists every key."""

import re
from pathlib import Path

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.prepare import STEPS

DOCS = Path(__file__).parent.parent / "docs"


def block(page, language):
    return re.search(f"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[1]


@pytest.fixture
def example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "match", "example"]) == 0
    return tmp_path / "example"


def test_the_sample_job_is_valid(example, small):
    (example / "job.toml").write_text(block("job-file.md", "toml"))
    assert mm.load_job(example / "job.toml").problem.parameter_names == list(small.truth)


def test_the_sample_analyses_are_valid(example):
    job = example / "job.toml"
    job.write_text(job.read_text() + block("analyses.md", "toml"))
    assert [a["name"] for a in mm.load_job(job).settings["analysis"]] == [
        "tuition",
        "rural_subsidy",
    ]


def test_the_python_example_runs(example):
    names = {}
    exec(block("running.md", "python"), names)
    assert names["gaps"].notna().all()


SECTIONS = [mm.match.Spec, mm.match.Columns, mm.match.Moments, mm.match.Estimate, *STEPS]


@pytest.mark.parametrize("section", [*SECTIONS, *ANALYSES, mm.match.Study])
def test_every_key_is_documented(section):
    text = (DOCS / ("job-file.md" if section in SECTIONS else "analyses.md")).read_text("utf-8")
    assert [key for key in section.model_fields if f"`{key}`" not in text] == []
