"""Estimates on programs that recur, by both estimators."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag

from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.inference.common_utility import ObservedPart
from medmatch_dist.match.inference.pooling import Pooling
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.report.tables.notes import _standard_errors
from tests.codes import codes
from tests.match import panel
from tests.match.known_utility import SPREAD, true_dollars
from tests.match.likelihood.by_hand import fit, problem

FRESH = {"shared_quality": []}
QUICK = {"draws": 40, "replicates": 300, "generations": 2}
SIZE = "utility:size"


@pytest.fixture(scope="module", params=["moments", "likelihood"])
def lasting(request):
    """The data, the settings, and the results by default and with quality drawn afresh."""
    made = panel.economy(
        0, priority=request.param == "likelihood", years=6, programs=60, replaced=0.1
    )
    settings = QUICK if request.param == "moments" else {}
    return (
        made,
        settings,
        fit(made, {"shared_quality": ["program"]}, **settings),
        fit(made, FRESH, **settings),
    )


def dollars(result):
    return result.tables["willingness_to_pay"].set_index("name")


def test_quality_that_only_lasts_leaves_the_estimate_and_widens_the_errors(lasting):
    _, _, result, fresh = lasting
    (row,) = result.tables["shared_quality"].itertuples()
    assert row.lower < 0.9 <= row.upper and row.lower > 0.6
    assert result.parameters.estimate.equals(fresh.parameters.estimate)
    assert 1.4 < dollars(result).std_error[SIZE] / dollars(fresh).std_error[SIZE] < np.sqrt(6)
    assert "stays with a program" in result.diagnostics["shared_quality"]["assumption"]
    assert "shared by program" in _standard_errors(result)
    assert "shared_quality" not in fresh.tables


def test_pooling_the_years_brings_desirability_nearer_the_truth(lasting):
    made, _, *results = lasting
    truth, errors = true_dollars(made), []
    for table in (result.tables["desirability"] for result in results):
        # The error in the salary coefficient, which pooling cannot touch, is fitted away.
        errors.append(np.sqrt(1 - np.corrcoef(table.estimate, truth)[0, 1] ** 2))
    assert errors[0] < 0.8 * errors[1]
    table = results[0].tables["desirability"]
    misses = table.utility - truth * table.utility.cov(pd.Series(truth)) / truth.var()
    assert np.sqrt(np.mean((misses / table.utility_std_error) ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_a_policys_total_over_the_years_varies_more_if_quality_lasts(lasting):
    made, settings, *results = lasting
    keys = {"where": "size < -0.5", "subsidy": 5000, "partial": False, "draws": 120, "serial": True}
    spreads = []
    for result, spec in zip(results, [{}, FRESH], strict=True):
        table = problem(made, spec, **settings).analyze("policy", result, **keys).tables["policy"]
        spreads.append(table.query("statistic == 'matches'").unobservables_sd.item())
    assert 1.3 < spreads[0] / spreads[1] < np.sqrt(6)


def test_a_job_that_rules_lasting_effects_out_is_warned_and_the_advice_ends_that():
    made = panel.economy(1, priority=True, years=4, programs=50)
    assert codes(fit(made, FRESH).warnings) == ["order-persistent-effects"]
    assert fit(made).warnings == []


@pytest.mark.parametrize("priority", [pytest.param(False, marks=pytest.mark.slow), True])
def test_ids_that_recur_by_accident_do_no_harm(priority):
    made = panel.economy(2, 0.0, priority=priority, years=4, programs=80)
    result, fresh = (fit(made, spec, **({} if priority else QUICK)) for spec in ({}, FRESH))
    assert result.tables["shared_quality"].estimate.max() < 0.15
    assert dollars(result).std_error.values == pytest.approx(
        dollars(fresh).std_error.values, rel=0.2
    )


@pytest.mark.slow
def test_a_share_near_zero_leaves_the_errors_of_desirability_as_they_were():
    made = panel.economy(2025, 0.0)
    result, fresh = (fit(made, spec, **QUICK) for spec in ({"shared_quality": ["program"]}, FRESH))
    assert 0 < result.tables["shared_quality"].estimate.item() < 0.06
    errors = [each.tables["desirability"].utility_std_error for each in (result, fresh)]
    assert (errors[0] / errors[1]).median() == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("priority", [pytest.param(False, marks=pytest.mark.slow), True])
def test_quality_that_an_area_shares_is_found_in_a_single_year(priority):
    made = panel.economy(0, 0.0, by_area=0.6, priority=priority, years=1, programs=300, areas=25)
    result = fit(made, **({} if priority else QUICK))
    (row,) = result.tables["shared_quality"].itertuples()
    assert (row.column, row.groups, row.status) == ("area", 25, "estimated")
    assert 0.1 < row.lower < 0.6 < row.upper
    assert priority or result.tables["search"].stage.str.startswith("shared-quality").any()


def test_a_spread_that_is_held_too_low_draws_the_warning_and_freeing_it_ends_that():
    made = panel.economy(3, priority=True, years=4, programs=100)
    held, free = fit(made, fixed={SPREAD: 0.3}), fit(made)
    assert "match-more-than-shared-quality" in codes(held.warnings) and free.warnings == []
    assert held.tables["shared_quality"].estimate.sum() == pytest.approx(1)


def test_the_programs_scores_are_the_likelihoods_slopes():
    """An indicator for a program is a utility that everyone gets from it."""
    made = panel.economy(0, priority=True, years=1, programs=30)
    spec = {"utility": made.spec["utility"] + " + I(program.program == 'p0003')"}
    (market,) = problem(made, spec)._model.design.markets
    choices, point = Choices(market), np.array([2.0, 1.0, 1.5, 0.0, 0.8])
    own = list(market.program_ids[choices.programs]).index("p0003")

    def at(point):
        return Laplace(choices, point[:-1], point[-1], np.zeros(30))

    scores, curvature, slopes = at(point).scores()
    steps = 1e-4 * np.eye(5)
    assert scores[own] == pytest.approx(
        (at(point + steps[3]).value - at(point - steps[3]).value) / 2e-4
    )
    numerical = (
        np.array([at(point + step).scores()[0] - at(point - step).scores()[0] for step in steps])
        / 2e-4
    )
    # The derivatives leave out the likelihood's small correction.
    assert np.abs(slopes.T - numerical).max() < 0.05 * np.abs(numerical).max()
    assert curvature[own] == pytest.approx(-numerical[3], abs=0.05 * curvature[own, own])


def test_pooling_is_the_normal_posterior():
    made, rng = (
        panel.economy(0, years=3, programs=20, replaced=0.3, areas=4),
        np.random.default_rng(0),
    )
    design = problem(
        made._replace(spec=made.spec | {"priority": "rank", "human_capital": None})
    )._model.design
    parts = [ObservedPart.of(m, Separation.none(len(design.parameters))) for m in design.markets]
    measured, noise = rng.normal(size=60), rng.uniform(0.1, 5, 60)
    program, area = (
        np.equal.outer(*[made.programs[c].to_numpy(object)] * 2) for c in ("program", "area")
    )
    prior = 0.5 * program + 0.3 * area + 0.2 * np.eye(60)
    exact = prior @ np.linalg.solve(prior + np.diag(noise), measured)
    averages = block_diag(*(np.tile(part.weights, (20, 1)) for part in parts))
    pooling = Pooling(design.markets, parts, np.array([0.5, 0.3]))
    found = pooling.means(measured[None] / (1 + noise), noise / (1 + noise))[0]
    assert found == pytest.approx(exact - averages @ exact)


@pytest.mark.slow
def test_the_bootstrap_of_the_estimator_agrees_with_the_errors(lasting):
    made, settings, result, _ = lasting
    keys = {"replicates": 80, "draws": 20, "serial": True}
    table = problem(made, **settings).analyze("bootstrap", result, **keys).tables["bootstrap"]
    row = table.query("table == 'willingness_to_pay'").set_index("name").loc[SIZE]
    assert row.ratio == pytest.approx(1, abs=0.39)  # three Monte Carlo errors, from quartiles


@pytest.mark.slow
def test_the_papers_bootstrap_is_wider_when_it_keeps_a_programs_years_together():
    made = panel.economy(0, years=6, programs=60, instrument=True)
    errors = [
        dollars(fit(made, spec, bootstrap="paper", **QUICK)).std_error[SIZE] for spec in ({}, FRESH)
    ]
    assert 1.4 < errors[0] / errors[1] < 3
