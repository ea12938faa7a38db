"""The likelihood and its derivatives, against plain versions of them."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from medmatch_dist.match.estimators.likelihood import choices as choices_module
from medmatch_dist.match.estimators.likelihood.choices import Choices
from medmatch_dist.match.estimators.likelihood.laplace import Laplace
from medmatch_dist.match.estimators.likelihood.logit import Logit
from medmatch_dist.match.estimators.likelihood.one_effect import Effects
from tests.match.known_utility import economy
from tests.match.likelihood import by_hand, exact
from tests.match.likelihood.by_hand import laplace

BETA = np.array([2.0, 1.0, 1.5])


def market_of(made, pairs=None, **spec):
    return by_hand.problem(made, spec, {"pairs": pairs})._model.design.markets[0]


@pytest.mark.parametrize("spread", [0.05, 1.0, 3.0, 25.0])
@pytest.mark.parametrize(("taken", "exposure"), [(0, 1e-4), (0, 3.0), (1, 0.02), (40, 35.0)])
def test_one_programs_integral_is_that_of_adaptive_quadrature(taken, exposure, spread):
    def integral(power):
        def integrand(xi):
            mu = exposure * np.exp(xi)
            return mu**power * np.exp(taken * xi - mu) * norm.pdf(xi, scale=spread)

        ends, bends = (
            (-9 * spread, min(9 * spread, 15)),
            np.array([-4, -1, 0, 1, 4]) * min(spread, 1),
        )
        return quad(integrand, *ends, points=bends, epsabs=0, epsrel=1e-11, limit=200)[0]

    found = Effects(np.array([taken]), np.array([exposure]), spread**2, 0)
    assert found.log_integral == pytest.approx(np.log(integral(0)), abs=1e-9)
    assert found.expected[0] == pytest.approx(integral(1) / integral(0), rel=1e-8)


@pytest.mark.parametrize(
    ("spread", "filled", "gap", "share"),
    [(1.0, 0.8, 0.02, 0.1), (3.0, 0.3, 0.06, 0.1), (3.0, 0.8, 0.2, 0.25)],
)
def test_the_value_and_the_posterior_are_those_of_quadrature(spread, filled, gap, share):
    """The last is the hardest kind: one program takes most of the first residents, and fills."""
    made = economy(1, programs=3, seats=(8, 12), filled=filled, spread=spread)
    terms, *choices = exact.arrays(made, "m0")
    value, mean, covariance = exact.by_quadrature(terms @ BETA, *choices, spread)
    market, centred = market_of(made, utility="pay + size + same(area, home)"), np.eye(3) - 1 / 3
    assert laplace(market, BETA, spread**2).value == pytest.approx(value, abs=0.05)
    found, errors = by_hand.posterior(market, BETA, spread)
    np.testing.assert_allclose(found, centred @ mean, atol=gap)
    np.testing.assert_allclose(errors**2, np.diag(centred @ covariance @ centred), rtol=share)


def test_annealing_agrees_with_quadrature():
    terms, *choices = exact.arrays(economy(1, programs=3, filled=0.4, spread=3.0), "m0")

    def value(shift):
        return exact.by_quadrature(terms @ (BETA + shift[:3]), *choices, 3.0 + shift[3], 31)[0]

    sampled = exact.by_annealing(terms @ BETA, *choices, 3.0, heats=50)
    assert abs(sampled.value - value(np.zeros(4))) < 3 * sampled.error < 0.1
    scores = exact.scores(terms, BETA, *choices, 3.0, sampled.effects)
    slopes = [(value(step) - value(-step)) / 0.02 for step in 0.01 * np.eye(4)]
    np.testing.assert_allclose(scores.mean(axis=0), slopes, atol=0.03)


@pytest.mark.parametrize(
    ("seats", "filled", "spread", "again"),
    [
        pytest.param((10, 10), 0.08, 3.0, None, id="80% empty"),
        *(
            pytest.param(*design, id=name, marks=pytest.mark.slow)
            for name, design in {
                "large spread": ((10, 10), 0.1, 6.0, None),
                "small spread": ((2, 6), 0.08, 0.5, None),
                "one seat, 80% empty": ((1, 1), 0.2, 3.0, None),
                "one seat, full": ((1, 1), 1.0, 1.0, None),
                "full": ((1, 3), 0.95, 2.0, None),
                "outside option": ((2, 6), 0.25, 2.0, {"outside": 16.0}),
                "choice sets": ((2, 6), 0.1, 2.0, {"options": 20}),
            }.items()
        ),
    ],
)
def test_they_are_those_of_annealed_importance_sampling(seats, filled, spread, again):
    made, pairs = economy(0, programs=50, seats=seats, filled=filled, spread=spread), None
    if again:
        made, pairs = by_hand.chosen_again(made, 0, **again)
    terms, *choices = exact.arrays(made, "m0", pairs)
    beta, market = np.append(BETA, [16.0, 1.5])[: terms.shape[2]], market_of(made, pairs)
    sampled = exact.by_annealing(terms @ beta, *choices, spread)
    found = laplace(market, beta, spread**2)
    assert abs(found.value - sampled.value) < 0.1 + 3 * sampled.error < 0.4
    scores = exact.scores(terms, beta, *choices, spread, sampled.effects).mean(axis=0)
    assert spread * (2 * spread * found.gradient()[-1] - scores[-1]) == pytest.approx(0, abs=0.25)
    np.testing.assert_allclose(found.gradient()[:-1], scores[:-1], atol=0.1)
    effects = np.vstack(sampled.effects - sampled.effects.mean(axis=2, keepdims=True))
    means, errors = by_hand.posterior(market, beta, spread)
    assert (abs(means - effects.mean(axis=0)) < 0.1 * errors).all()
    np.testing.assert_allclose(errors, effects.std(axis=0), rtol=0.1)


@pytest.mark.parametrize("variance", [0.0, 0.8, 9.0, 100.0])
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


def test_the_slopes_of_the_posterior_means_are_near_their_differences():
    """They leave out the correction, and serve only to add the parameters' error."""
    market = market_of(economy(0, programs=40, seats=(10, 10), filled=0.1, spread=3.0))
    point, weights = np.append(BETA, 9.0), np.full(40, 1 / 40)

    def posterior(at):
        return laplace(market, at[:-1], at[-1]).posterior(weights)

    moves = np.array(
        [(posterior(point + h)[0] - posterior(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(4)]
    )
    gaps = np.linalg.norm(posterior(point)[2].T - moves, axis=1)
    assert (gaps < 0.1 * np.linalg.norm(moves, axis=1)).all()


def test_at_a_variance_of_zero_it_is_the_plain_logit():
    choices = Choices(market_of(economy(0, programs=15, seats=(0, 4), filled=1.1)))
    found, plain = Laplace(choices, BETA, 0.0, np.ones(len(choices.programs))), Logit(choices, BETA)
    assert found.value == pytest.approx(plain.value, abs=1e-10)
    np.testing.assert_allclose(found.gradient()[:-1], plain.gradient()[:-1], atol=1e-10)
    np.testing.assert_allclose(found.information()[:-1, :-1], plain.information()[:-1, :-1])


def test_each_effect_is_the_log_of_its_mean_odds_given_the_others():
    """The checks on an order put them in the logit. The posterior means would not do for that."""
    made = economy(0, programs=60, seats=(1, 1), filled=0.2, spread=2.0)
    (terms, _, is_open), market = exact.arrays(made, "m0"), market_of(made)
    effects = laplace(market, BETA, 4.0).effects[np.argsort(Choices(market).programs)]
    odds, xi = (np.exp(terms @ BETA) * is_open)[:, :-1], np.linspace(-20, 20, 801)[:, None]
    exposure = (1 / (odds @ np.exp(effects))) @ odds
    taken = made.programs.program.isin(made.residents.program).to_numpy()
    weights = np.exp(taken * xi - exposure * np.exp(xi) - xi**2 / 8)
    np.testing.assert_allclose(effects, np.log(np.exp(xi.T) @ weights / weights.sum(axis=0))[0])


def test_the_log_likelihood_is_never_positive_and_does_not_depend_on_the_start():
    rng, made = np.random.default_rng(0), economy(0, programs=8, seats=(50, 50), filled=0.05)
    best = made.programs.program[made.programs["size"].idxmax()]
    for residents in made.residents, made.residents.assign(program=best):
        choices = Choices(market_of(made._replace(residents=residents)))
        for size in 0, 5, 200:
            for spread in 1e-6, 1.0, 6.0, 25.0:
                cold, warm = (
                    Laplace(choices, np.array([0.0, size, 0.0]), spread**2, start)
                    for start in (np.zeros(8), rng.normal(0, 5, 8))
                )
                assert cold.value == pytest.approx(warm.value, abs=1e-7) and cold.value <= 0
                assert np.isfinite(cold.gradient()).all()
