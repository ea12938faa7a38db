"""Results of an earlier release, whose first stage and known elasticity meant something else."""

import json

import pandas as pd
import pytest

import medmatch_dist as mm
from medmatch_dist.shortage.warning_kinds.results import SAVED_FITTED_WAGES
from tests.codes import having
from tests.shortage.endogenous_wages import TABLE, problem

JOB = """
model = "shortage"
data.markets = "markets.csv"
estimate.starts = 1
[spec]
quantity = "fte"
demand = "log(wage) + x"
supply = "log(wage) + z + v"
first_stage = true
"""
ANALYSES = """
[[analysis]]
kind = "groups"
[[analysis]]
kind = "compare"
models = ["maddala_nelson"]
"""


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    """Runs a job, and leaves its result as the earlier release wrote it."""
    monkeypatch.setattr("medmatch_dist.job.runner.write_views", lambda *_: None)
    TABLE.to_csv(tmp_path / "markets.csv", index=False)
    (tmp_path / "job.toml").write_text(JOB)

    def run(overrides):
        mm.run(tmp_path / "job.toml", tmp_path / "run", serial=True, overrides=overrides)
        file = tmp_path / "run/result.json"
        document = json.loads(file.read_text())
        spec = document["job"]["spec"]
        spec["first_stage"] = bool(spec["first_stage"])
        del spec["people"], document["diagnostics"]["first_stage"]
        del document["diagnostics"]["reference_wage"]
        document["tables"].pop("first_stage_covariance", None)
        file.write_text(json.dumps(document | {"warnings": []}))
        return mm.load(tmp_path / "run")

    return run


def test_an_earlier_first_stage_keeps_its_meaning_and_says_so(earlier, tmp_path):
    old = earlier({"spec.first_stage": "fitted"})
    job, folder = tmp_path / "job.toml", tmp_path / "run"
    for text in JOB, JOB + ANALYSES, JOB + ANALYSES + 'name = "again"':
        job.write_text(text)
        result = mm.run(job, folder, serial=True)
        assert mm.load(folder).warnings.count(SAVED_FITTED_WAGES()) == 1
        pd.testing.assert_frame_equal(result.parameters, old.parameters)
    total = pytest.approx(old.tables["totals"].excess_demand.iloc[-1])
    for name in "groups", "compare_totals", "again_totals":
        assert result.tables[name].excess_demand.iloc[-1] == total
    job.write_text(JOB)
    fresh = mm.run(job, folder, serial=True, overwrite=True)
    assert "demand:control(log(wage))" in fresh.parameters.index
    assert not having("shortage-saved-fitted-wages", fresh.warnings)

    for other in True, False:
        with pytest.raises(mm.InputError, match=r'set spec\.first_stage = "fitted"'):
            problem(other).analyze("groups", old, serial=True)
    with pytest.raises(mm.InputError, match=r'set spec\.first_stage = "fitted"'):
        problem(True).analyze("groups", old.parameters.estimate.to_dict(), serial=True)
    added = problem("fitted").analyze("groups", old, serial=True)
    assert added.tables["groups"].excess_demand.iloc[-1] == total


def test_an_earlier_known_elasticity_of_a_log_is_refused(earlier, tmp_path):
    keys = {"quantity": "log(fte)", "supply": "z", "supply_elasticity": 0.3, "first_stage": False}
    overrides = {f"spec.{key}": value for key, value in keys.items()}
    earlier(overrides)
    with pytest.raises(mm.InputError, match="as if it were a level"):
        mm.run(tmp_path / "job.toml", tmp_path / "run", serial=True, overrides=overrides)
