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
        markets=[SimpleNamespace(programs=100)],
        matches=0,
        seed=0,
        moments=SimpleNamespace(names=space.names, whitener=np.eye(residuals(truth[None]).size)),
        differences=lambda ahead, behind, _: residuals(ahead - truth) - residuals(behind - truth),
        residuals=lambda points, draws: residuals(points - truth),
    )
    criterion = Criterion(simulator, 0.9 * truth, None, lambda _: None)
    search = recipes.Search(criterion, space, Estimate(draws=draws, **settings))
    return search.minimize(search.recipe(), [0.9 * truth]), criterion.log


def outcome(space, residuals, **settings):
    return searched(space, residuals, **settings)[0].outcome


def never_converged(*arguments, descend=recipes.gauss_newton.gauss_newton):
    minimum, slopes = descend(*arguments)
    return minimum._replace(converged=False), slopes


def test_subplex_runs_on_more_draws_only_if_gauss_newton_is_in_doubt(space, monkeypatch):
    def subplex_draws(residuals):
        _, log = searched(space, residuals, draws=1000, generations=0)
        return [row.draws for row in log if row.stage == "subplex"], log[-1].objective

    assert subplex_draws(lambda gaps: 10 * gaps) == ([4], pytest.approx(0, abs=1e-3))
    monkeypatch.setattr(recipes.gauss_newton, "gauss_newton", never_converged)
    assert subplex_draws(lambda gaps: 10 * gaps)[0] == [4, 10]


@pytest.mark.parametrize(("gain", "draws"), [(20.0, [2, 4]), (40.0, [2, 4, 10])])
def test_a_gain_that_luck_explains_does_not_call_for_more_draws_in_a_first_step(
    space, monkeypatch, gain, draws
):
    """At an objective of 100 and 4 draws, simulation error has a standard deviation of 5."""

    def ending(objective, starts, box, plan):
        return [
            recipes.subplex.Ending(starts[0], objective(np.array(starts))[0] - gain, "converged")
        ]

    monkeypatch.setattr(recipes.subplex, "subplex", ending)
    _, log = searched(
        space,
        lambda gaps: np.append(10 * gaps, 10 + 0 * gaps[:, :1], 1),
        1000,
        generations=0,
        two_step=True,
    )
    assert [row.draws for row in log if row.stage == "Gauss-Newton"] == draws


def test_a_short_subplex_run_confirms_a_converged_gauss_newton(space):
    assert outcome(space, lambda gaps: 10 * gaps, generations=0) == "converged"


def test_a_short_subplex_run_alone_is_no_convergence(space, monkeypatch):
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
