"""Each variance of the match model, against data sets that are simulated outside the product."""

import numpy as np
import pandas as pd
import pytest

from medmatch_dist.match.analyses.bootstrap import _compared
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    data_sets_for_test,
    simulator_for_test,
)
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.variance.misfit import misfit_statistic
from medmatch_dist.match.estimators.simulated_moments.variance.replicates import (
    conditional_variances,
)
from medmatch_dist.match.estimators.simulated_moments.variance.resampling import resampled_variance
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.inference.separation import Separation
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.runtime.pool import SerialPool
from tests.match import economy, reference

TRUTH = np.array(list(economy.TRUTH.values()))


@pytest.fixture(scope="module")
def data():
    return economy.tables(shapes=[(120, 0.9)])


@pytest.fixture(scope="module")
def simulator(data):
    model = economy.problem(data)._model
    return Simulator(
        model.design.markets, model.estimator.moments, SerialPool(model.estimator.held_markets()), 0
    )


@pytest.fixture(scope="module")
def outside(data, simulator):
    """The moments of 500 matches at the truth."""
    preferences = economy.preferences(np.random.default_rng(0), *data)
    moments = reference.simulated_moments(simulator.markets[0], preferences, 500)
    return moments[:, simulator.moments.index]


@pytest.fixture(scope="module")
def result(data):
    """With two draws, simulation error is a third of all variance."""
    return economy.problem(data, draws=2, replicates=200, generations=0, two_step=False).fit(
        serial=True
    )


def test_the_gap_varies_as_one_data_set_less_the_mean_of_the_draws(simulator, outside):
    found, one = conditional_variances(simulator, None, TRUTH, 1000, 2, "test"), outside.var(axis=0)
    assert np.median(np.diag(found.simulation) / one) == pytest.approx(1 / 2, rel=0.1)
    assert np.median(np.diag(found.conditional) / one) == pytest.approx(3 / 2, rel=0.1)


def test_the_papers_errors_add_simulation_error_to_the_resampled_variance(data, simulator, result):
    """Sensitivity times variance times sensitivity is the sandwich."""
    problem = economy.problem(data, draws=2, replicates=200, generations=0, bootstrap="paper")
    paper, values = problem.fit(serial=True), result.parameters.estimate.to_numpy()
    estimator = problem._model.estimator
    wider = data_sets_for_test(estimator, simulator_for_test(simulator, estimator.design), values)
    own = conditional_variances(
        simulator, None, values, 200, 2, "", wider[:200, : len(simulator.moments.names)]
    )
    resampled = resampled_variance(simulator, estimator.design, values, 200)
    for fitted, variance in (result, own.conditional), (paper, resampled + own.simulation):
        table = fitted.tables["sensitivity"].query("name == 'human_capital:score'")
        slopes, error = table.sensitivity.to_numpy(), fitted.parameters.std_error.iloc[0]
        assert error == pytest.approx(np.sqrt(slopes @ variance @ slopes))
        spread, moments = np.sqrt(np.diag(variance)), fitted.tables["moments"]
        np.testing.assert_allclose(table.standardized, slopes * spread / error)
        np.testing.assert_allclose(moments.gap, (moments.observed - moments.simulated) / spread)


def test_the_test_of_fit_does_not_reject_for_an_estimate_that_is_off(data, simulator, outside):
    """From a point with three times the true scale, it must reach the statistic of the truth."""
    space, moments = economy.problem(data)._model.estimator.space, simulator.moments
    point = np.where(space.in_utility_units, 3.0, 1.0) * TRUTH
    coordinates = Coordinates.around(space, point)
    steps = 0.05 * np.eye(len(coordinates.origin))
    ahead, behind = (
        simulator.residuals(coordinates.parameters(coordinates.origin + s), 300)
        for s in (steps, -steps)
    )
    jacobian = (ahead - behind).T / 0.1
    own = conditional_variances(simulator, None, point, 1000, 300, "test").conditional
    residuals, whitener = simulator.residuals(point[None], 300)[0], moments.whitener
    shares = Shares(coordinates, Separation.none(len(point)))
    found = misfit_statistic(
        simulator, None, shares, residuals, jacobian, whitener @ own @ whitener.T, 1000
    )

    root = np.linalg.inv(np.linalg.cholesky(np.cov(outside.T)))
    gap, slopes = moments.observed - outside.mean(axis=0), np.linalg.solve(whitener, jacobian)
    (least,) = np.linalg.lstsq(root @ slopes, root @ gap)[1]
    assert found.df == len(gap) - len(point)
    # Inverting a variance from 500 data sets overstates by about 5%, with an error of 7%.
    assert found.value == pytest.approx(least, rel=0.25)


def test_the_bootstraps_spreads_are_those_of_normal_replicates(data, result):
    point, errors = (result.parameters[c].fillna(1).to_numpy() for c in ("estimate", "std_error"))
    replicates = point + errors * np.random.default_rng(0).normal(size=(4000, len(point)))
    context = MatchContext(economy.problem(data)._model, result, point, True, 2, None, None, "")
    table = _compared(context, replicates).query("table == 'parameters'")
    expected = pd.DataFrame({"std_error": 1, "robust_std_error": 1}, table.index)
    np.testing.assert_allclose(table[expected.columns] / errors[:, None], expected, rtol=0.06)
    ends = (table[["lower", "upper"]] - point[:, None]) / errors[:, None]
    np.testing.assert_allclose(ends, [[-1.96, 1.96]] * len(point), atol=0.15)
    np.testing.assert_allclose(table.ratio.dropna(), 1, rtol=0.06)
