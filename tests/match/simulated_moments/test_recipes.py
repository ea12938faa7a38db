"""The search under the user's restrictions, starts and budgets, and by the paper's recipe."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match.estimators.simulated_moments.search import criterion
from tests.codes import having
from tests.match import economy
from tests.match.economy import SALARY, SCORE, TASTE, fit

pytestmark = pytest.mark.xdist_group("match_baseline")


def test_the_sign_restriction_picks_the_mirror_image():
    spec = {"utility": "salary + log(beds)", "random_coefficients": []}
    data = economy.tables(shapes=[(200, 1.0)])
    plain = fit(data, spec, standard_errors=False).parameters.estimate
    spec["human_capital"] = "I(-score) + C(degree)"
    mirror = fit(data, spec, standard_errors=False).parameters.estimate
    assert plain[SCORE] > 0 < mirror["human_capital:I(-score)"]
    assert plain[SALARY] > 0 > mirror[SALARY]


@pytest.mark.parametrize(
    "fixed", [{SALARY: 1.25}, {TASTE: 0.0}, {SCORE: 0.7, "utility:log(beds)": 0.0}]
)
def test_fixed_parameters_stay_and_have_no_error(fixed):
    table = fit(fixed=fixed).parameters
    assert table.estimate[list(fixed)].to_dict() == fixed
    assert set(table.index[table.status == "fixed"]) == set(fixed)
    assert table.std_error[list(fixed)].isna().all()
    assert table.std_error["human_capital:C(degree)[T.md]"] > 0


@pytest.mark.parametrize(
    ("name", "bounds", "end"),
    [
        (SCORE, (0.1, 0.4), 0.4),
        (SALARY, (-np.inf, 0.0), 0.0),
        ("utility:log(beds)", (-2, -0.3), -0.3),
    ],
)
def test_a_binding_bound_is_kept_and_reported(name, bounds, end):
    result = fit(bounds={name: bounds})
    assert result.parameters.estimate[name] == pytest.approx(end, abs=1e-3)
    assert bounds[0] <= result.parameters.estimate[name] <= bounds[1]
    assert result.parameters.status[name] == "at bound"
    assert any(name in each for each in having("match-at-bound", result.warnings))
    assert result.parameters.std_error.isna()[name] and result.covariance[name].isna().all()
    ratios = result.tables["ratios"].set_index("name")
    assert name not in {*result.tables["sensitivity"]["name"], *ratios.relative_to}
    assert ratios.reindex([name])[["std_error", "lower", "upper"]].isna().all(axis=None)


def test_slack_bounds_change_nothing(baseline):
    result = fit(bounds={SALARY: (-40, 40)}, standard_errors=False)
    gaps = (
        result.parameters.estimate - baseline.parameters.estimate
    ) / baseline.parameters.std_error
    assert gaps.abs().max() < 0.5


def test_a_poor_start_reaches_the_same_minimum(baseline):
    start = {SALARY: -3.0, "utility:log(beds)": -2.0, SCORE: 0.01, "human_capital_sd:md": 5.0}
    result = fit(start=start, generations=15, standard_errors=False)
    assert result.diagnostics["start"].items() >= start.items()
    assert result.objective < baseline.objective + 1


@pytest.mark.parametrize("budget", [300, 1500, 3000])
def test_a_budget_is_never_exceeded_and_is_reported(baseline, budget):
    assert baseline.work["search_matches"] > budget
    result = fit(budget=budget, standard_errors=False)
    assert 0 < result.work["search_matches"] <= budget
    assert having("match-out-of-budget", result.warnings)
    assert result.parameters.std_error.isna().all()
    for code in "match-out-of-budget", "match-never-moved", "match-not-converged":
        assert not having(code, baseline.warnings)


def test_exploring_on_some_markets_finds_what_only_another_market_shows(monkeypatch):
    """Only the first market has rural programs, and only the third is explored."""
    rng, people, places = np.random.default_rng(0), [], []
    for number in range(4):
        residents, programs = economy.covariates(rng, f"m{number}", 300, np.full(80, 4))
        programs["rural"] *= number == 0
        match = economy.true_match(rng, residents, programs)
        people.append(residents.assign(program=programs.program.to_numpy()[match]))
        places.append(programs)
    data = pd.concat(people), pd.concat(places)
    whole = fit(data, economy.DOLLARS)
    monkeypatch.setattr(criterion, "_ENOUGH_PROGRAMS", 1)
    part = fit(data, economy.DOLLARS)
    logs = [result.tables["search"].simulated_matches for result in (whole, part)]
    assert logs[0][0] == 4 * logs[1][0] and logs[1].sum() == part.work["simulated_matches"]
    first, second = (r.tables["willingness_to_pay"] for r in (whole, part))
    assert ((first.estimate - second.estimate) / first.std_error).abs().max() < 1


def test_a_search_that_never_moves_says_so():
    result = fit(start=economy.TRUTH, budget=0, standard_errors=False)
    assert result.parameters.estimate.to_dict() == economy.TRUTH
    assert having("match-never-moved", result.warnings)


def test_a_second_step_after_the_papers_search_reaches_its_own_minimum():
    fixed = {name: value for name, value in economy.TRUTH.items() if name not in (SCORE, SALARY)}
    result = fit(fixed=fixed, preset="paper", two_step=True, generations=0, draws=20)
    assert result.diagnostics["search"] == "converged" and "first_step" in result.tables
    assert result.diagnostics["remaining_gain"] < 0.25


@pytest.mark.slow
def test_the_papers_recipe_uses_full_draws_and_ends_near_the_default():
    fixed = {name: value for name, value in economy.TRUTH.items() if name not in (SCORE, SALARY)}
    default, paper = (
        fit(fixed=fixed, preset=p, draws=30, generations=8) for p in ("default", "paper")
    )
    log = paper.tables["search"].query("stage != 'shared quality'")
    assert log.stage.tolist() == ["genetic algorithm", "subplex", "standard errors"]
    assert set(log.draws) == {30}
    assert log.simulated_matches[0] == (120 + 8 * 117) * 30 * 2
    gaps = (paper.parameters.estimate - default.parameters.estimate) / default.parameters.std_error
    assert gaps.abs().max() < 1
