"""What the match model's search says of how it ended, on objectives whose minimum is known."""

from types import SimpleNamespace

import numpy as np
import pytest

from medmatch_dist.match import Estimate
from medmatch_dist.match.estimators.simulated_moments.search import recipes
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from tests.match import economy


@pytest.fixture(scope="module")
def space(usual_problem):
    return usual_problem._model.estimator.space


def searched(space, residuals, draws=4, **settings):
    truth = np.array([economy.TRUTH[name] for name in space.names])
    simulator = SimpleNamespace(
        markets=[None],
        matches=0,
        seed=0,
        moments=SimpleNamespace(names=space.names),
        residuals=lambda points, draws: residuals(points - truth),
    )
    criterion = Criterion(simulator, 0.9 * truth, None, lambda _: None)
    search = recipes.Search(criterion, space, Estimate(draws=draws, **settings))
    return search.minimize(search.recipe(), [0.9 * truth]), criterion.log


def outcome(space, residuals, **settings):
    return searched(space, residuals, **settings)[0].outcome


def test_subplex_runs_on_all_the_draws_only_if_gauss_newton_is_in_doubt(space):
    def subplex_draws(residuals):
        _, log = searched(space, residuals, draws=1000, generations=0)
        return [row.draws for row in log if row.stage == "subplex"], log[-1].objective

    assert subplex_draws(lambda gaps: 10 * gaps) == ([20], pytest.approx(0, abs=1e-3))
    # Central differences over a kink are too flat, so Gauss-Newton stalls beside each one.
    assert subplex_draws(lambda gaps: 30 * np.sqrt(np.abs(gaps)) + 3)[0] == [20, 1000]


@pytest.mark.parametrize(("gain", "draws"), [(8.0, [20]), (16.0, [20, 1000])])
def test_a_gain_that_luck_explains_does_not_call_for_subplex_on_all_the_draws(
    space, monkeypatch, gain, draws
):
    """At an objective of 100 and 20 draws, simulation error has a standard deviation of 2.2."""

    def ending(objective, starts, box, plan):
        return [
            recipes.subplex.Ending(starts[0], objective(np.array(starts))[0] - gain, "converged")
        ]

    monkeypatch.setattr(recipes.subplex, "subplex", ending)
    _, log = searched(
        space, lambda gaps: np.append(10 * gaps, 10 + 0 * gaps[:, :1], 1), 1000, generations=0
    )
    assert [row.draws for row in log if row.stage == "subplex"] == draws


def test_a_short_subplex_run_confirms_a_converged_gauss_newton(space):
    assert outcome(space, lambda gaps: 10 * gaps, generations=0) == "converged"


def test_a_short_subplex_run_alone_is_no_convergence(space, monkeypatch):
    descend = recipes.gauss_newton.gauss_newton

    def never_converged(*arguments):
        minimum, jacobian = descend(*arguments)
        return minimum._replace(converged=False), jacobian

    monkeypatch.setattr(recipes.gauss_newton, "gauss_newton", never_converged)
    assert outcome(space, lambda gaps: np.append(10 * gaps, 1 + 0 * gaps, 1), generations=0) == (
        "out of evaluations"
    )


@pytest.mark.parametrize(
    ("stop", "code"),
    [("out of evaluations", "match-not-converged"), ("not finite", "match-not-finite")],
)
def test_the_run_warns_of_such_an_ending(monkeypatch, stop, code):
    def ending(objective, starts, box, plan):
        return [recipes.subplex.Ending(starts[0], objective(np.array(starts))[0], stop)]

    monkeypatch.setattr(recipes.subplex, "subplex", ending)
    problem = economy.problem(preset="paper", generations=0, draws=2, standard_errors=False)
    result = problem.fit(serial=True)
    assert result.diagnostics["search"] == stop and result.warnings[0].code == code


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_an_objective_that_is_never_finite(space, preset):
    def infinite(gaps):
        return np.full(gaps.shape, np.inf)

    assert outcome(space, infinite, preset=preset, generations=1) == "not finite"
