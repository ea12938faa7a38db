"""No reported quantity may depend on which coefficient the search happened to hold still."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.estimators.simulated_moments import estimation
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import (
    UNOBSERVABLE,
    Coordinates,
)
from medmatch_dist.match.estimators.simulated_moments.slopes import jacobian
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.optimize.slopes import Slopes
from medmatch_dist.workflow.analysis import AtParameters
from tests.invariance.harness import assert_same, registered
from tests.match import economy

SALARY, BEDS = 3, 4
# An analysis with parameters runs with no keys of its own unless it has some here.
KEYS = {
    "dollars": {"draws": 40},
    "tuition": {"draws": 40, "markets": ["m1"]},
    "policy": {"draws": 40, "where": "rural == 1", "subsidy": 5000},
    "bootstrap": {"replicates": 4, "draws": 4},
    "scale_profile": {"factors": [2.0]},
}
KINDS = [
    kind for kind, analysis in registered(ANALYSES).items() if issubclass(analysis, AtParameters)
]


@pytest.fixture(scope="module")
def fitted():
    """The problem, its result, and the estimate with its Jacobians."""
    problem, seen = economy.problem(spec={"salary": "salary", "salary_unit": 10000}), []
    tabulate = estimation.estimate_tables

    def recorded(estimator, estimates):
        seen.append(estimates)
        return tabulate(estimator, estimates)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(estimation, "estimate_tables", recorded)
        result = problem.fit(serial=True)
    return problem, result, seen[0]


def with_pivot(estimates, pivot):
    """The same estimate, with its Jacobians carried to other coordinates by the chain rule."""
    old = estimates.inference.coordinates
    new = Coordinates(old.space, estimates.values, pivot)
    chain, slopes = np.linalg.solve(old.gradients(), new.gradients()), estimates.inference.slopes
    slopes = Slopes(slopes.jacobian @ chain, chain.T @ slopes.noise @ chain)
    moved = replace(estimates.inference, coordinates=new, slopes=slopes)
    return SandwichDistribution.of(estimates.space, estimates.values, moved)


@pytest.mark.parametrize("pivot", [SALARY, BEDS, 5, 6, UNOBSERVABLE])
def test_the_estimates_tables_and_warnings(fitted, pivot):
    problem, _, estimates = fitted
    model, other = problem._model, with_pivot(estimates, pivot)
    before, warned = estimation.estimate_tables(model.estimator, estimates)
    after, warnings = estimation.estimate_tables(model.estimator, other)
    assert_same(before, after, rtol=1e-5, atol=1e-7)
    assert warnings == warned
    assert other.inference.scale_interval == pytest.approx(estimates.inference.scale_interval)


@pytest.mark.parametrize("kind", KINDS)
def test_every_analysis_at_the_estimate(fitted, kind):
    problem, result, estimates = fitted

    @cache
    def tables(pivot):
        factor = with_pivot(estimates, pivot).inference.sandwich.factor()
        sampling = {"pivot": pivot, "factor": factor.tolist()}
        at = replace(result, diagnostics=result.diagnostics | {"sampling": sampling})
        after = problem.analyze(kind, at, serial=True, **{"draws": 4} | KEYS.get(kind, {}))
        return {name: after.tables[name] for name in after.analyses[kind]["tables"]}

    assert_same(tables(SALARY), tables(BEDS), rtol=1e-4, atol=1e-5)


def test_slopes_simulated_round_another_pivot_give_the_same_intervals(fitted, monkeypatch):
    """The steps bend a little. Many pairs keep simulation noise from passing for that."""
    monkeypatch.setattr(jacobian, "_LENGTH_ERROR", 0.01)
    monkeypatch.setattr(jacobian, "MOST_PAIRS", 8192)
    start = fitted[1].parameters.estimate.to_dict()
    problem = economy.problem(spec=economy.DOLLARS, start=start, budget=0)
    result = problem.fit(serial=True)
    other = SALARY if result.diagnostics["sampling"]["pivot"] != SALARY else BEDS
    monkeypatch.setattr(
        jacobian, "inference_coordinates", lambda space, at, *_: Coordinates(space, at, other)
    )
    again = problem.fit(serial=True)
    assert again.diagnostics["sampling"]["pivot"] == other
    for name in "parameters", "willingness_to_pay":
        np.testing.assert_allclose(
            again.tables[name].std_error, result.tables[name].std_error, rtol=0.1
        )
