"""Releases that `min_cell` cannot fully vouch for: earlier runs, users' tables and used folders."""

import json

import numpy as np
import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.report.disclosure import suppressed
from medmatch_dist.workflow.user_analysis import USER_ANALYSES
from tests.codes import codes, the

pytestmark = pytest.mark.usefixtures("blank_figures")

JOB = """
model = "shortage"
[data]
markets = "markets.csv"
respondents = "respondents.csv"
[survey]
means = ["wants"]
[spec]
quantity = "fte"
demand = "w + xd"
supply = "w + xo"
indicators = ["wants"]
[estimate]
starts = 2
[[analysis]]
kind = "groups"
by = ["area"]
"""


@pytest.fixture(scope="module")
def survey_run(tmp_path_factory):
    """A job and its run. Market 0 has 6 respondents, and market k has 20 + k."""
    folder, rng, count = tmp_path_factory.mktemp("survey"), np.random.default_rng(0), 120
    markets = pd.DataFrame(rng.normal(size=(count, 3)), columns=["w", "xd", "xo"])
    demand = 50 - 2 * markets.w + 4 * markets.xd + rng.normal(size=count)
    supply = 50 + markets.w + 4 * markets.xo + rng.normal(size=count)
    markets = markets.assign(market=[f"m{k:03}" for k in range(count)], area=markets.index % 3)
    markets.assign(fte=np.minimum(demand, supply)).to_csv(folder / "markets.csv", index=False)
    rows = markets.index.repeat([6, *range(21, 20 + count)])
    wants = 0.1 * (demand - supply)[rows] + rng.normal(size=len(rows))
    markets.loc[rows, ["market"]].assign(wants=wants).to_csv(
        folder / "respondents.csv", index=False
    )
    (folder / "job.toml").write_text(JOB)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("medmatch_dist.report.figures.render_figure", lambda *_: b"")
        mm.run(folder / "job.toml", folder / "run", serial=True)
    return folder / "job.toml", folder / "run"


def blank_markets(table):
    return table.market[table.respondents.isna()].tolist()


def test_an_earlier_run_is_all_blank_until_its_job_is_run_again(survey_run, tmp_path):
    job, run = survey_run
    saved = json.loads((run / "result.json").read_text())
    del saved["people_by_row"]
    (tmp_path / "result.json").write_text(json.dumps(saved))
    shown = suppressed(mm.load(tmp_path), 11)
    assert all(shown.tables[name].excess_demand.isna().all() for name in ("shortage", "groups"))
    assert shown.warnings[-1].code == "run-all-rows-blank"
    assert suppressed(mm.load(tmp_path), 6).tables["shortage"].notna().all(axis=None)

    again = mm.run(job, tmp_path, overrides={"report.min_cell": 11}, serial=True)
    assert again.work == saved["work"]  # nothing was estimated
    assert codes(suppressed(again, 11).warnings) == codes(again.warnings)
    for name in "markets", "shortage", "groups_markets":
        assert blank_markets(pd.read_csv(tmp_path / f"tables/{name}.csv")) == ["m000", "m003"]


def test_a_users_table_loses_its_small_rows_and_is_named(survey_run, monkeypatch):
    monkeypatch.setitem(USER_ANALYSES, "shortage", {})

    @mm.register_analysis("shortage")
    def own(run):
        """Counts of the user's own."""
        return pd.DataFrame({"place": list("abc"), "respondents": [40, 3, 30]})

    job, run = survey_run
    shown = suppressed(mm.load_job(job).problem.analyze("own", mm.load(run), serial=True), 11)
    assert shown.tables["own"].respondents.isna().tolist() == [False, True, True]
    assert " own, " in the("run-own-rows-unchecked", shown.warnings)


def test_a_release_names_the_tables_that_were_there_before(survey_run, tmp_path):
    (tmp_path / "tables").mkdir()
    (tmp_path / "tables/earlier.csv").write_text("respondents\n6\n")
    mm.write_report(survey_run[1], tmp_path, min_cell=11)
    report = (tmp_path / "report.html").read_text()
    assert " earlier.csv, " in report and "[run-other-tables]" in report
    assert (tmp_path / "tables/earlier.csv").exists()
