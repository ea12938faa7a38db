"""The manual's examples run, and its reference lists every key."""

import re
from pathlib import Path

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main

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


def test_the_python_example_runs(example):
    names = {}
    exec(block("running.md", "python"), names)
    assert names["gaps"].notna().all()


@pytest.mark.parametrize("section", ["Spec", "Columns", "Moments", "Estimate"])
def test_every_key_is_documented(section):
    text = (DOCS / "job-file.md").read_text("utf-8")
    assert [key for key in getattr(mm.match, section).model_fields if f"`{key}`" not in text] == []
