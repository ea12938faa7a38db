"""The statistics behind the warnings on the order and the seats, against plain computations."""

from itertools import product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import softmax
from scipy.stats import norm

from medmatch_dist.match.estimators.likelihood.checks.drift import drift
from medmatch_dist.match.estimators.likelihood.checks.seats import EmptySeats
from medmatch_dist.match.estimators.likelihood.checks.waits import Waits
from medmatch_dist.match.estimators.likelihood.choices import open_programs
from tests.match.likelihood import by_hand
from tests.match.likelihood.faults import market


def test_waits_are_sums_of_the_chances_of_being_chosen():
    made = market(0, programs=150, filled=1.1, outside=True)  # more than one group of residents
    (built,) = made.problem()._model.design.markets
    effects = np.random.default_rng(0).normal(size=150)
    waits = Waits.of([built], np.array([1.2, 2.5]), [effects[open_programs(built)]])

    chosen, is_open = by_hand.choice_sets(made.residents, made.programs, outside=True)
    odds = np.exp(np.append(1.2 * made.programs.x, 2.5)) * is_open
    chances = odds / (odds @ np.exp(np.append(effects, 0)))[:, None]
    for j in range(150):
        pieces = np.split(chances[:, j], np.flatnonzero(chosen == j) + 1)
        found = [*waits.before[waits.program == j], waits.after[j]]
        np.testing.assert_allclose(found, [piece.sum() for piece in pieces])


def test_unevenness_is_standard_when_arrivals_are_random():
    rng, program = np.random.default_rng(0), np.repeat(np.arange(40), np.arange(40) % 5 + 1)
    pace, scores = np.exp(3 * rng.normal(size=40)), []
    for _ in range(1500):
        excess, error = Waits(program, rng.exponential(pace[program]), np.zeros(40)).unevenness()
        scores.append(excess / error)
    assert np.mean(scores) == pytest.approx(0, abs=0.08)
    assert np.std(scores) == pytest.approx(1, abs=0.06)


def test_the_evidence_sums_over_every_number_of_seats_that_could_be_extra():
    capacity, taken = np.array([2, 3, 2, 4]), np.array([2, 2, 0, 1])
    before, after = np.array([0.5, 1, 0.1, 0.2, 0.4]), np.array([0, 9, 6, 2.0])
    waits = Waits(np.repeat(np.arange(4), taken), before, after)

    def likelihood(j, extra):
        is_closed = capacity[j] - extra == taken[j]
        wait = before[waits.program == j].sum() + (0 if is_closed else after[j])
        return quad(lambda e: np.exp(taken[j] * e - wait * np.exp(e)) * norm.pdf(e), -9, 9)[0]

    def prior(j, extra, share):
        at_least = [1, *(share / np.arange(1, capacity[j] + 1)), 0]
        return at_least[extra] - at_least[extra + 1]

    ratios = [
        [likelihood(j, extra) / likelihood(j, 0) for extra in range(empty + 1)]
        for j, empty in enumerate(capacity - taken)
    ]
    total = sum(
        np.prod([prior(j, extra, share) * ratios[j][extra] for j, extra in enumerate(extras)])
        for share in np.geomspace(0.001, 0.8, 20)
        for extras in product(*map(range, capacity - taken + 1))
    )
    gain, _ = EmptySeats(capacity, taken).weigh(waits, 1.0, np.zeros(4, dtype=bool))
    assert gain == pytest.approx(np.log(total / 20), abs=0.03)


def test_without_effects_drift_is_a_logits_score_test():
    made = market(0, programs=60, seats=(4, 4), quota=0.25)
    (built,) = made.problem()._model.design.markets
    chosen, is_open = by_hand.choice_sets(made.residents, made.programs)
    powers = np.vander(made.residents["rank"] / len(chosen), 3, increasing=True)
    terms, is_open = made.programs.x.to_numpy()[:, None] * powers[:, None], is_open[:, :-1]
    slope = by_hand.conditional_logit(terms[..., :1], chosen, is_open)[0]

    p = softmax(np.where(is_open, terms[..., :1] @ slope, -np.inf), axis=1)
    terms -= np.einsum("ij,ijk->ik", p, terms)[:, None]
    score = terms[np.arange(len(chosen)), chosen].sum(axis=0)
    expected = score @ np.linalg.solve(np.einsum("ij,ijk,ijl->kl", p, terms, terms), score)
    assert drift([built], slope, 0.0, [np.zeros(60)]).statistic == pytest.approx(expected)
