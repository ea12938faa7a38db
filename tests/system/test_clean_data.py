"""The jobs of this repository and the real data sets draw no warning about their input."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from tests.data.checks.reading import opened, warnings_of

JOBS = Path(__file__).parents[2] / "jobs"


@pytest.mark.parametrize("name", ["access", "shortage", "study", "table-9"])
def test_a_job_of_this_repository(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("jobs", name).mkdir(parents=True)
    job = Path(shutil.copy(JOBS / name / "job.toml", f"jobs/{name}"))
    assert main(shlex.split(re.search("medmatch (example .*)", job.read_text())[1])) == 0
    assert mm.load_job(job).input_warnings == []


def test_every_column_of_the_real_data(reference_data):
    paths = sorted(reference_data.glob("*/*.csv"))
    assert len(paths) >= 10
    for path in paths:
        table = opened(path)
        for column in table.frame.columns:
            known = table.take(~table.missing(column))
            if known.is_text(column):
                assert warnings_of(known.labels, column) == []
            else:
                assert warnings_of(known.numbers, column) == []
            assert warnings_of(known.ids, column) == []
