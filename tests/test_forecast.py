"""The forecast grows with every count that drives time, and a check does no such work itself."""

import pytest

import medmatch_dist as mm
from medmatch_dist import limits
from medmatch_dist.cli.main import main
from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.match.moments import selection as moments
from medmatch_dist.workflow.forecast import Forecast
from tests.match.economy import write_job

GB = 2**30
MANY = limits.REPETITIONS
BOOTSTRAP = {"estimate.standard_errors": "bootstrap"}


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("jobs")
    examples = {name: mm.write_example_job(name, folder / name) for name in ("access", "shortage")}
    return {"match": write_job(folder / "match"), **examples}


@pytest.mark.parametrize(
    ("model", "key", "others"),
    [
        ("match", "estimate.draws", {}),
        ("match", "estimate.replicates", {}),
        ("match", "estimate.generations", {}),
        ("match", "moments.weight_replicates", {}),
        ("access", "estimate.replicates", BOOTSTRAP),
        ("shortage", "estimate.replicates", BOOTSTRAP),
    ],
)
def test_time_is_in_proportion_to_a_large_count(jobs, model, key, others):
    some, many = (
        mm.load_job(jobs[model], others | {key: count}).forecast() for count in (MANY // 10, MANY)
    )
    assert many.seconds == pytest.approx(10 * some.seconds, rel=0.02)


def test_a_budget_caps_the_search(jobs):
    keys = {"estimate.generations": MANY, "estimate.budget": 1000}
    assert mm.load_job(jobs["match"], keys).forecast().seconds < 10


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keys", "count"),
    [
        ("match", {"kind": "fit"}, "draws"),
        ("match", {"kind": "slices"}, "steps"),
        ("match", {"kind": "bootstrap"}, "replicates"),
        ("access", {"kind": "elasticity"}, "draws"),
        ("access", {"kind": "decomposition"}, "simulations"),
    ],
)
def test_analyses_are_forecast_from_their_counts(jobs, model, keys, count):
    job = mm.load_job(jobs[model], {"analysis": [keys | {count: 10**5}, keys | {count: 10**6}]})
    estimate = job._session.forecast()
    some, many = (job._session.analysis_forecast(each.analysis) for each in job._planned)
    assert many.seconds == pytest.approx(10 * some.seconds, rel=0.02)
    assert job.forecast().later_seconds == some.seconds + many.seconds
    assert job.forecast().seconds == estimate.seconds


def test_a_job_that_only_describes_is_not_charged_for_an_estimate(jobs):
    keys = {"estimate.skip": True, "estimate.draws": MANY, "analysis": [{"kind": "describe"}]}
    assert mm.load_job(jobs["match"], keys).forecast() == Forecast()


def test_the_advised_workers_are_the_most_that_fit(monkeypatch):
    for name in "memory", "shared_memory":
        monkeypatch.setattr(limits, name, lambda: 24 * GB)
    forecast = Forecast(100, GB, 1.75 * GB)  # 1.75 GB in all, and 2 GB for each worker
    (warning,) = forecast.warnings(16)
    assert warning.code == "run-too-little-memory"
    assert "33.8 GB on 16 cores" in warning and "--workers 11," in warning and "23.8 GB" in warning
    assert not list(forecast.warnings(11)) and list(forecast.warnings(12))
    (warning,) = Forecast(100, 30 * GB).warnings(16)
    assert warning.code == "run-too-little-memory" and "--workers" not in warning


def test_a_check_warns_of_its_own_forecast(jobs, monkeypatch, capsys):
    monkeypatch.setattr(limits, "shared_memory", lambda: 8 * GB)
    monkeypatch.setattr(limits, "cores", lambda: 1)
    words = ["check", str(jobs["shortage"]), "--set", "estimate.standard_errors=bootstrap"]
    assert main([*words, "--set", f"estimate.replicates={MANY}"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("Warnings:\n")
    assert "[run-too-little-memory]\n" in text and "[run-over-a-month]\n" in text
    assert main(words) == 0
    assert capsys.readouterr().out.startswith("No warnings.")


def test_long_times_are_given_in_days_and_years():
    text = Forecast(20 * 86400, later_seconds=3650 * 86400).describe(2)
    assert text.startswith("About 10 days and") and text.endswith("add roughly 5 years.")


def test_a_check_does_not_draw_every_weight_replicate(jobs, monkeypatch, capsys):
    counts, resample = [], moments._resampled_moments

    def counted(market, count, seed):
        counts.append(count)
        return resample(market, count, seed)

    monkeypatch.setattr(moments, "_resampled_moments", counted)
    assert main(["check", str(jobs["match"]), "--set", f"moments.weight_replicates={MANY}"]) == 0
    assert set(counts) == {5000}


@pytest.mark.slow
def test_the_weights_still_use_every_replicate(jobs, monkeypatch):
    keys = {"moments.weight_replicates": 7300}
    in_two_parts = mm.load_job(jobs["match"], keys).problem._model.estimator.moments
    monkeypatch.setattr(moments, "_CHOOSING_REPLICATES", 7300)
    at_once = mm.load_job(jobs["match"], keys).problem._model.estimator.chosen_moments
    assert in_two_parts.names == at_once.names
    assert (in_two_parts.whitener == at_once.whitener).all()


def test_a_check_does_not_pick_a_policys_programs_in_every_draw(jobs, monkeypatch):
    monkeypatch.delattr(Policy, "_targets")
    policy = {"kind": "policy", "seats": 1, "share": 0.5, "draws": MANY}
    assert mm.load_job(jobs["match"], {"analysis": [policy]}).forecast().later_seconds > 86400


def test_a_study_too_large_for_memory_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(limits, "shared_memory", lambda: 8 * GB)
    with pytest.raises(InputError, match="The job needs about"):
        mm.match.Study(programs=50_000, replications=1).run(serial=True)


def test_a_check_cuts_a_long_list_of_designs_short(tmp_path, capsys):
    (tmp_path / "job.toml").write_text(f'model = "match"\n[study]\ndeltas = {list(range(30))}')
    assert main(["check", str(tmp_path / "job.toml")]) == 0
    assert "... and 848 more." in capsys.readouterr().out
