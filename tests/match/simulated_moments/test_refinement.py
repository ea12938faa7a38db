"""The last steps to the minimum, which share their Jacobian with the standard errors."""

import numpy as np
import pytest

from medmatch_dist.match.estimators.simulated_moments.search import recipes
from medmatch_dist.match.estimators.simulated_moments.slopes import refinement
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Rounds
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import refine
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool
from tests.codes import having
from tests.match import economy
from tests.match.economy import SCORE, TASTE

DRAWS = 200


@pytest.fixture(scope="module")
def refined():
    return economy.fit(two_step=False, draws=DRAWS)


def test_the_estimate_is_at_the_minimum_with_or_without_standard_errors(refined):
    assert refined.diagnostics["remaining_gain"] < 0.25
    plain = economy.fit(two_step=False, draws=DRAWS, standard_errors=False)
    assert plain.parameters.estimate.equals(refined.parameters.estimate)


@pytest.mark.parametrize("distance", [0.5, 6.0])
def test_a_start_nearby_comes_back(usual_problem, refined, distance):
    model, table = usual_problem._model, refined.parameters
    simulator = Simulator(
        model.design.markets, model.estimator.moments, SerialPool(model.estimator.held_markets()), 0
    )
    space, score = model.estimator.space, table.index.get_loc(SCORE)
    start = table.estimate.to_numpy(copy=True)
    start[score] += distance * table.std_error[SCORE]
    rounds = Rounds(simulator, lambda _: Separation.none(len(start)))
    found = refine(simulator, space, rounds, start, DRAWS)
    points = np.array([table.estimate, start, found.values])
    least, was, now = np.sum(simulator.residuals(points, 2000, "fresh") ** 2, axis=1)
    assert now - least < min(0.5, (was - least) / 2) and found.converged
    assert np.array_equal(rounds.jacobian.coordinates.anchor, found.values)


def test_bounds_and_fixed_values_hold():
    table = economy.fit(draws=61, bounds={SCORE: (0.1, 0.4)}, fixed={TASTE: 0.5}).parameters
    assert table.estimate[TASTE] == 0.5
    assert 0.399 < table.estimate[SCORE] <= 0.4


@pytest.mark.parametrize("seed", range(3))
def test_a_spread_that_is_truly_zero_is_found_without_a_false_alarm(seed):
    truth = economy.TRUTH | {TASTE: 0.0}
    data = economy.tables(seed, truth=truth)
    result = economy.fit(data, economy.DOLLARS, draws=DRAWS)
    assert result.diagnostics["search"] == "converged"
    restricted = economy.fit(data, economy.DOLLARS, draws=DRAWS, fixed={TASTE: 0.0})
    free, held = (r.tables["willingness_to_pay"].set_index("name") for r in (result, restricted))
    assert free.lower[TASTE] == 0 < free.upper[TASTE]
    assert ((free.estimate - held.estimate) / free.std_error).drop(TASTE).abs().max() < 1


def test_noisy_slopes_are_reported_and_the_advice_removes_them():
    """Nothing observed ranks the second market's residents, so their variance moves no moment."""
    residents, programs = economy.tables()
    residents.loc[residents.market == "m1", "score"] = 30.0
    data, moot = (residents.assign(half=residents.market), programs), "human_capital_sd:m1"
    spec = {
        "human_capital": "score",
        "human_capital_sd_by": "half",
        "human_capital_sd_reference": "m0",
    }
    assert having("match-noisy-slopes", economy.fit(data, spec, standard_errors=False).warnings)
    assert moot in having("match-not-identified", economy.fit(data, spec).warnings)[0]
    mended = economy.fit(data, spec, standard_errors=False, fixed={moot: 1.0})
    assert mended.diagnostics["search"] == "converged"


def test_final_steps_that_run_out_are_reported(monkeypatch):
    monkeypatch.setattr(recipes.Search, "recipe", lambda self: [])
    monkeypatch.setattr(refinement, "_MOST_STEPS", 0)
    result = economy.fit(standard_errors=False, two_step=False)
    assert having("match-not-converged", result.warnings)
