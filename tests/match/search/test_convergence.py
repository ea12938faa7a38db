"""What the match model's search says of how it ended, on objectives whose minimum is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from medmatch_dist.match import Estimate
from medmatch_dist.match.search import recipes
from medmatch_dist.match.search.criterion import Criterion
from tests.match import economy


@pytest.fixture(scope="module")
def space(usual_problem):
    return usual_problem._model.estimator.space


def outcome(space, residuals, **settings):
    truth = np.array([economy.TRUTH[name] for name in space.names])
    simulator = SimpleNamespace(
        markets=[None],
        matches=0,
        seed=0,
        moments=SimpleNamespace(names=space.names),
        residuals=lambda points, draws: residuals(points - truth),
    )
    criterion = Criterion(simulator, 0.9 * truth, None, lambda _: None)
    search = recipes.Search(criterion, space, Estimate(draws=4, **settings))
    return search.minimize(search.recipe(), [0.9 * truth]).outcome


def test_a_short_subplex_run_confirms_a_converged_gauss_newton(space):
    assert outcome(space, lambda gaps: 10 * gaps, generations=0) == "converged"


def test_a_short_subplex_run_alone_is_no_convergence(space, monkeypatch):
    def never_converged(iterations, moments, draws, rough):
        return recipes.gauss_newton.GaussNewtonOptions(iterations, 2.0, -np.inf, -np.inf)

    monkeypatch.setattr(recipes, "descent_options", never_converged)
    assert outcome(space, lambda gaps: np.append(10 * gaps, 1 + 0 * gaps, 1), generations=0) == (
        "out of evaluations"
    )


@pytest.mark.parametrize(
    ("stop", "words"), [("out of evaluations", "used up its"), ("not finite", "no finite value")]
)
def test_the_run_warns_of_such_an_ending(monkeypatch, stop, words):
    def ending(objective, starts, box, plan):
        return [recipes.subplex.Ending(starts[0], objective(np.array(starts))[0], stop)]

    monkeypatch.setattr(recipes.subplex, "subplex", ending)
    problem = economy.problem(preset="paper", generations=0, draws=2, standard_errors=False)
    result = problem.fit(serial=True)
    assert result.diagnostics["search"] == stop and words in result.warnings[0]


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_objective_that_is_never_finite(space, preset):
    def infinite(gaps):
        return np.full(gaps.shape, np.inf)

    assert outcome(space, infinite, preset=preset, generations=1) == "not finite"
