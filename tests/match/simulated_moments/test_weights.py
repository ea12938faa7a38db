"""Differences and variances of the simulated moments, and the second step's weights from them."""

from dataclasses import replace

import numpy as np
import pytest

from medmatch_dist.match import Moments
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
)
from medmatch_dist.match.estimators.simulated_moments.variance.weights import reweight
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool
from tests.match import economy, reference

TRUTH = np.array(list(economy.TRUTH.values()))


def simulator_of(problem):
    estimator = problem._model.estimator
    pool = SerialPool(estimator.held_markets())
    return Simulator(estimator.design.markets, estimator.moments, pool, 0)


def test_a_pair_shares_a_draw_that_no_other_pair_has(usual_problem):
    simulator, points = simulator_of(usual_problem), np.tile(TRUTH, (300, 1))
    assert not simulator.differences(points[:9], points[:9], "test").any()
    first, second = (simulator.differences(1.2 * points, points, "test") for _ in range(2))
    assert len(np.unique(np.vstack([first, second]), axis=0)) == 600
    assert simulator.matches == 2 * 609 * len(simulator.markets)
    expected = np.subtract(*simulator.means(np.array([1.2 * TRUTH, TRUTH]), 3000))
    assert (np.abs(first.mean(axis=0) - expected) < 4 * first.std(axis=0) / np.sqrt(300)).all()


def test_the_sum_of_the_markets_variances_is_that_of_data_sets_made_outside(usual_problem):
    simulator, (residents, programs) = simulator_of(usual_problem), economy.tables()
    moments, data_sets = simulator.moments, 0
    for number, market in enumerate(simulator.markets):
        tables = (table[table.market == market.name] for table in (residents, programs))
        preferences = economy.preferences(np.random.default_rng(number), *tables)
        own = reference.simulated_moments(market, preferences, 600)[:, moments.index]
        data_sets += moments.market_weights[number] * own
    # The last block has only five draws.
    ratios = np.diag(simulator.covariance(TRUTH, 1005, "test")) / data_sets.var(axis=0)
    assert np.median(ratios) == pytest.approx(1, abs=0.06)


def test_the_weights_allow_for_a_first_stage():
    residents, programs = economy.tables()
    rate = programs.salary + np.random.default_rng(0).normal(0, 2, len(programs))
    spec = economy.DOLLARS | {"instruments": ["rate"]}
    problem = economy.problem((residents, programs.assign(rate=rate)), spec)
    estimator, simulator = problem._model.estimator, simulator_of(problem)
    point = np.insert(TRUTH, -1, 3.0)
    reweight(estimator, simulator, point, 2000)

    def extreme_variances(first_stage):
        found = conditional_variances(simulator, first_stage, point, 2000, 30, "test").conditional
        whitener = simulator.moments.whitener
        return np.linalg.eigvalsh(whitener @ found @ whitener.T)[[0, -1]]

    # Chance spreads the eigenvalues of 26 moments by about 0.35 on either side.
    np.testing.assert_allclose(extreme_variances(estimator.design.first_stage), 1, atol=0.5)
    assert extreme_variances(None)[0] < 0.4


def test_a_result_from_before_version_0_7_keeps_the_weights_that_it_had():
    keys = {"spec": {"shared_quality": []}, "moments": Moments(weight_replicates=300)}
    problem = economy.problem(**keys, standard_errors=False)
    result, simulator = problem.fit(serial=True), simulator_of(problem)
    earlier = replace(result, diagnostics=result.diagnostics | {"weights": None})
    first_step = result.tables["first_step"].estimate.to_numpy()
    variance = conditional_variances(simulator, None, first_step, 300, 30, "efficient weights")
    gap = result.tables["moments"].eval("observed - simulated").to_numpy()
    expected = gap @ np.linalg.solve(variance.conditional, gap)
    for saved, objective in (result, result.objective), (earlier, expected):
        slices = problem.analyze("slices", saved, draws=30, steps=1, serial=True).tables["slices"]
        assert slices.objective[1] == pytest.approx(objective)
