"""The likelihood and its derivatives, against plain versions of them."""

import numpy as np
import pytest
from scipy.special import logsumexp

from medmatch_dist.match.priority import choices as choices_module
from medmatch_dist.match.priority.choices import Choices
from medmatch_dist.match.priority.laplace import Laplace
from tests.match.known_utility import economy
from tests.match.priority import by_hand

BETA = np.array([2.0, 1.0, 1.5])


def laplace(market, coefficients, variance):
    choices = Choices(market)
    return Laplace(choices, coefficients, variance, np.zeros(len(choices.programs)))


def market_of(made, **spec):
    return by_hand.problem(made, spec)._model.design.markets[0]


@pytest.mark.parametrize("spread", [0.5, 1.0, 2.0])
def test_the_correction_at_least_halves_laplaces_error_where_programs_have_few_seats(spread):
    made = economy(0, programs=20, seats=(1, 3), spread=spread)
    utility = by_hand.usual_terms(made.residents, made.programs) @ BETA
    choices = by_hand.choice_sets(made.residents, made.programs)
    exact = by_hand.integrated_log_likelihood(utility, *choices, spread, 20000)
    found = laplace(market_of(made), BETA, spread**2)
    uncorrected = found.value - found._skew.value
    assert abs(found.value - exact) < abs(uncorrected - exact) / 2 < 0.3


def test_the_posterior_is_that_of_quadrature():
    made = economy(1, programs=3, seats=(4, 8), filled=0.8)
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    grid = np.stack(np.meshgrid(*[np.arange(24)] * 3), axis=-1).reshape(-1, 3)
    utility = by_hand.usual_terms(made.residents, made.programs) @ [0.5, 0.2, 1.5]
    chosen, is_open = by_hand.choice_sets(made.residents, made.programs)
    logs = by_hand.log_likelihood(utility + nodes[grid][:, None], chosen, is_open[:, :3])
    logs += np.log(weights / weights.sum())[grid].sum(axis=1)
    posterior, effects = np.exp(logs - logsumexp(logs)), nodes[grid] @ (np.eye(3) - 1 / 3)

    market = market_of(made, utility="pay + size + same(area, home)")
    found, order = laplace(market, np.array([0.5, 0.2, 1.5]), 1.0), Choices(market).programs
    mean, variance, _ = found.posterior(np.full(3, 1 / 3))
    assert found.value == pytest.approx(logsumexp(logs), abs=0.05)
    np.testing.assert_allclose(mean, (posterior @ effects)[order], atol=0.02)
    exact = posterior @ effects**2 - (posterior @ effects) ** 2
    np.testing.assert_allclose(variance, exact[order], rtol=0.1)


@pytest.mark.parametrize("variance", [0.0, 0.8])
def test_the_gradient_is_exact(variance, monkeypatch):
    monkeypatch.setattr(choices_module, "_RESIDENTS_AT_ONCE", 16)
    made = economy(2, programs=15, seats=(0, 6), distance=True, outside=True)
    market = market_of(made, utility=made.spec["utility"] + " + size:x1 + same(area, home):x2")
    point = np.append(np.random.default_rng(0).normal(0, 0.4, 7), variance)

    def value(at):
        return laplace(market, at[:-1], at[-1]).value

    steps = 1e-5 * np.eye(len(point))
    slopes = [
        (4 * value(point + h) - value(point + 2 * h) - 3 * value(point)) / 2e-5 for h in steps
    ]
    np.testing.assert_allclose(laplace(market, point[:-1], variance).gradient(), slopes, atol=1e-4)
