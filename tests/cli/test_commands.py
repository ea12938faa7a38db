"""The commands, the run folder and the report, without Ray."""

import csv
import io
import json
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.cli.main import main
from medmatch_dist.cli.progress import Display
from medmatch_dist.runtime.progress import Progress
from tests.match import economy
from tests.run_folders import Page


def test_run_writes_a_folder_that_loads_whole(job, tmp_path, capsys):
    out = tmp_path / "out"
    settings = ["--set", "estimate.draws=25", "--set", 'estimate.bounds."utility:salary"=[0, inf]']
    assert main(["run", str(job), "--out", str(out), "--serial", *settings]) == 0
    printed = capsys.readouterr()
    assert printed.out.startswith("name") and "subplex" in printed.err

    document = json.loads((out / "result.json").read_text(), parse_constant=pytest.fail)
    assert (document["format_version"], document["model"]) == (1, "match")
    assert document["job"]["estimate"]["draws"] == 25
    assert document["job"]["estimate"]["bounds"] == {"utility:salary": [0, "inf"]}
    assert {"name", "estimate", "std_error"} <= document["parameters"][0].keys()
    assert document["data_hashes"].keys() == {"residents", "programs"}
    assert document["versions"]["numpy"] == np.__version__

    overrides = {"estimate.draws": 25, "estimate.bounds.utility:salary": [0, np.inf]}
    direct, loaded = mm.load_job(job, overrides).problem.fit(serial=True), mm.load(out)
    assert loaded.tables.keys() == direct.tables.keys() == {p.stem for p in out.glob("tables/*")}
    for name, table in direct.tables.items():
        pd.testing.assert_frame_equal(loaded.tables[name], table, check_exact=True)
    saved = pd.read_csv(out / "tables/parameters.csv", dtype=str)
    assert saved.estimate.map(float).tolist() == direct.parameters.estimate.tolist()
    assert (loaded.objective, loaded.warnings) == (direct.objective, direct.warnings)

    report = (out / "report.html").read_text()
    (out / "report.html").unlink()
    assert main(["report", str(out)]) == 0
    assert (out / "report.html").read_text() == report
    page = Page(out / "report.html")
    assert len(page.links) == 4 and all(link.startswith("data:") for link in page.links)
    shown = f"{direct.parameters.estimate.iloc[0]:.3f}"
    assert shown in page.text


def test_a_finished_run_is_reused_and_never_replaced_unasked(
    job, finished_run, tmp_path, blank_figures
):
    out = shutil.copytree(finished_run, tmp_path / "out")
    first = mm.load(out)
    saved = (out / "result.json").read_bytes()
    stages = []
    assert mm.run(job, out, serial=True, progress=stages.append).parameters.equals(first.parameters)
    assert len(stages) == 1
    with pytest.raises(mm.InputError, match=r"changed: estimate\.draws"):
        mm.run(job, out, serial=True, overrides={"estimate.draws": 10})
    with (job.parent / "programs.csv").open("a") as file:
        file.write("m1,new,0,5,100,0,A\n")
    with pytest.raises(mm.InputError, match="changed: the programs table"):
        mm.run(job, out, serial=True)
    assert (out / "result.json").read_bytes() == saved

    job.write_text(economy.JOB.replace('salary = "salary"', ""))
    mm.run(job, out, serial=True, overwrite=True, overrides={"estimate.standard_errors": False})
    assert mm.load(out).parameters.std_error.isna().all()
    assert not (out / "tables/willingness_to_pay.csv").exists()


def test_unusable_folders_are_bad_input(job, tmp_path, capsys):
    assert main(["run", str(job), "--out", str(job), "--serial"]) == 2
    assert main(["report", str(tmp_path)]) == 2
    for content in ("{", '{"format_version": 99}'):
        (tmp_path / "result.json").write_text(content)
        assert main(["report", str(tmp_path)]) == 2
    messages = capsys.readouterr().err
    assert all(text in messages for text in ("Cannot write", "no finished run", "damaged", "newer"))


def test_users_text_stays_text(job, tmp_path):
    level, market = r"<script>$\frac{$&amp;", "=SUM(1)"
    for name, table in zip(("residents", "programs"), economy.tables(), strict=True):
        table.replace({"md": level, "do": "0 base", "m0": market}).to_csv(
            job.parent / f"{name}.csv"
        )
    mm.run(job, tmp_path / "out", serial=True, overrides={"estimate.budget": 0})
    page = Page(tmp_path / "out/report.html")
    assert "script" not in page.tags
    assert f"human_capital:C(degree)[T.{level}]" in page.text
    with (tmp_path / "out/tables/markets.csv").open() as file:
        assert next(csv.DictReader(file))["market"] == f"'{market}"
    assert mm.load(tmp_path / "out").tables["markets"].market[0] == market


def test_example_and_check(tmp_path, capsys, small):
    folder = tmp_path / "example"
    assert main(["example", "match", str(folder)]) == 0
    assert main(["check", str(folder / "job.toml")]) == 0
    listing = capsys.readouterr().out
    truth = json.loads((folder / "truth.json").read_text())
    assert truth == small.truth
    assert list(truth) == mm.load_job(folder / "job.toml").problem.parameter_names
    assert all(name in listing for name in [*truth, "within:mcat", "constant in every"])
    assert re.search(r"About \d+ seconds and \d\.\d GB on \d+ core", listing)
    assert main(["example", "match", str(folder), "--seed", "2"]) == 2
    assert "seed = 0" in (folder / "job.toml").read_text()


def test_a_job_too_large_for_the_machine_is_refused_before_it_starts(job, monkeypatch):
    loaded = mm.load_job(job)
    monkeypatch.setattr("medmatch_dist.limits.memory", lambda: 2**28)
    with pytest.raises(mm.InputError, match=r"needs about 1\.0 GB on 1 workers"):
        loaded.problem.fit(serial=True)


def test_help_version_and_completion(capsys):
    with pytest.raises(SystemExit):
        main(["--version"])
    assert capsys.readouterr().out == f"medmatch {mm.__version__}\n"
    assert main(["completion", "bash"]) == 0
    script = capsys.readouterr().out
    for words, expected in ("medmatch re", "report"), ("medmatch run job.toml --ov", "--overwrite"):
        call = f"COMP_WORDS=({words}); COMP_CWORD={words.count(' ')}; _shtab_medmatch"
        command = f'{script}\n{call}; echo "${{COMPREPLY[@]}}"'
        assert subprocess.check_output(["bash", "-c", command], text=True).split() == [expected]


def test_time_left_follows_the_measured_pace():
    times, stream = iter([0, 5, 10, 12, 30]), io.StringIO()
    display = Display(stream, clock=lambda: next(times))
    for done, left in (0, 1000), (100, 900), (120, 880), (300, 700):
        display(Progress("search", done, left, 12.34))
    assert stream.getvalue().splitlines() == [
        "[0:05] search, objective 12.3",
        "[0:30] search, objective 12.3, about 1:10 left",
    ]
