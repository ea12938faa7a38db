"""Shared quality gives the same numbers on any number of workers, and after an interruption."""

import json

import pytest

import medmatch_dist as mm
from tests.job.test_resume import Tasks
from tests.match import panel

pytestmark = pytest.mark.usefixtures("blank_figures")


@pytest.mark.parametrize("priority", [False, True])
def test_workers_and_interruptions_change_nothing(tmp_path, monkeypatch, priority):
    made = panel.economy(0, 0.4, by_area=0.5, priority=priority, years=3, programs=80, replaced=0.2)
    for name in "residents", "programs":
        getattr(made, name).to_csv(tmp_path / f"{name}.csv", index=False)
    lines = [
        'model = "match"',
        "[data]",
        'residents = "residents.csv"',
        'programs = "programs.csv"',
    ]
    lines += ["[spec]", *(f"{key} = {json.dumps(value)}" for key, value in made.spec.items())]
    lines += [] if priority else ["[estimate]", "draws = 40", "replicates = 200"]
    lines += ["[[analysis]]", 'kind = "tuition"', "draws = 24"]
    (job := tmp_path / "job.toml").write_text("\n".join(lines))

    result = mm.run(job, tmp_path / "workers", workers=2)
    assert result.work["workers"] == 2 and (result.tables["shared_quality"].estimate > 0.1).all()
    tasks, starts = Tasks(monkeypatch), {}
    mm.run(
        job,
        tmp_path / "serial",
        serial=True,
        progress=lambda p: starts.setdefault(p.stage, tasks.count),
    )
    stops = [first + 2 for stage, first in starts.items() if "shared" in stage or "desir" in stage]
    tasks.count = 0
    for stop in stops:
        tasks.interrupt(stop, job, tmp_path / "resumed")
    mm.run(job, tmp_path / "resumed", serial=True)
    assert len(stops) >= 2
    saved = [
        (tmp_path / name / "result.json").read_text() for name in ("workers", "serial", "resumed")
    ]
    first, *others = (json.loads(text)["tables"] for text in saved)
    assert others == [first, first]
