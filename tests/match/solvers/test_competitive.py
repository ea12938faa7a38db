"""Competitive equilibria, against the paper's linear programs, SciPy and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from medmatch_dist import InputError
from medmatch_dist.match import competitive_equilibrium, illustrative_equilibrium
from medmatch_dist.match.solvers import competitive
from tests.match.assignment_lps import best_assignment, extreme_payoffs

METHODS = ["flow", "highs"]


def small_market(seed):
    """By turns: ties, exactly full, too few seats, unavailable pairs and negative surplus."""
    rng = np.random.default_rng(seed)
    capacity = rng.integers(0, 4, rng.integers(1, 7))
    capacity[0] += 1
    residents = max(1, capacity.sum() + (0, -2, 2)[seed % 3])
    surplus = rng.normal(3, 1, (residents, len(capacity))) + rng.normal(size=len(capacity))
    if seed % 2:
        surplus = np.rint(surplus)
    if seed % 5 == 0:
        surplus -= 3
    if seed % 7 < 2:
        surplus[rng.random(surplus.shape) < 0.3] = -np.inf
    return surplus, capacity


@pytest.fixture(scope="module")
def solved_markets():
    """Each small market's surplus and capacity, with its best assignment and total surplus."""
    return [(*market, best_assignment(*market)) for market in map(small_market, range(210))]


@pytest.mark.parametrize("optimal", ["worker", "program"])
def test_both_methods_agree_with_the_papers_programs(solved_markets, optimal):
    for seed, (surplus, capacity, best) in enumerate(solved_markets):
        total = best[1]
        payoff, profit, program_of = extreme_payoffs(surplus, capacity, optimal, best)
        for method in METHODS:
            found = competitive_equilibrium(surplus, capacity, method, optimal)
            matched = np.flatnonzero(found.assignment >= 0)
            assert surplus[matched, found.assignment[matched]].sum() == pytest.approx(total)
            np.testing.assert_allclose(found.payoff, payoff, atol=1e-7, err_msg=f"{seed} {method}")
            if optimal == "worker":
                np.testing.assert_allclose(found.tuition[program_of], profit, atol=1e-7)
            else:
                # A resident blocks only with another program, so one's positions can differ.
                lowest = [profit[program_of == j].min() for j in np.flatnonzero(capacity)]
                np.testing.assert_allclose(found.tuition[capacity > 0], lowest, atol=1e-7)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e9])
def test_a_larger_market_agrees_with_scipy_at_any_scale(scale):
    rng = np.random.default_rng(0)
    capacity = rng.integers(1, 9, 60)
    tastes = np.outer(rng.normal(size=capacity.sum() - 15), rng.normal(size=60))
    surplus = scale * (20 + tastes + 2 * rng.normal(size=60))
    seats = np.repeat(np.arange(60), capacity)
    expected = seats[linear_sum_assignment(surplus[:, seats], maximize=True)[1]]
    flow, highs = (competitive_equilibrium(surplus, capacity, method) for method in METHODS)
    assert flow.assignment.tolist() == highs.assignment.tolist() == expected.tolist()
    np.testing.assert_allclose(flow.tuition / scale, highs.tuition / scale, atol=1e-7)
    assert not flow.tuition[np.bincount(expected, minlength=60) < capacity].any()


@pytest.mark.parametrize("method", METHODS)
def test_salaries_equal_the_illustrative_models_closed_forms(method):
    rng = np.random.default_rng(1)
    h, q = np.sort(rng.uniform(size=(2, 12)))
    output, training = 1 + np.outer(h, q) + h[:, None] + np.sqrt(q), 3 * q
    closed = illustrative_equilibrium(output, training)
    for optimal in ("worker", "program"):
        found = competitive_equilibrium(output + training, np.ones(12), method, optimal)
        assert found.assignment.tolist() == list(range(12))
        np.testing.assert_allclose(found.payoff - training, closed[f"{optimal}_optimal_salary"])
    # Proposition 1.
    assert (closed.output - closed.worker_optimal_salary >= closed.tuition - 1e-12).all()


def test_equation_14_when_output_depends_on_the_resident_alone():
    skill, training = np.array([0.0, 2, 5]), np.array([0.0, 1, 4])
    closed = illustrative_equilibrium(np.tile(skill[:, None], 3), training)
    assert closed.worker_optimal_salary.tolist() == (skill - training).tolist()


@pytest.mark.parametrize("method", METHODS)
def test_tuition_does_not_depend_on_output(method):
    """Proposition 2."""
    rng = np.random.default_rng(2)
    utility, capacity = rng.uniform(1, 5, (20, 6)), [4, 4, 4, 4, 4, 0]
    plain = competitive_equilibrium(utility, capacity, method)
    skilled = competitive_equilibrium(utility + rng.uniform(0, 50, (20, 1)), capacity, method)
    np.testing.assert_allclose(skilled.tuition, plain.tuition, atol=1e-7)
    assert plain.tuition[:5].min() == pytest.approx(0, abs=1e-9) and plain.tuition.max() > 0


@pytest.mark.parametrize("method", METHODS)
def test_empty_markets(method):
    assert competitive_equilibrium(np.zeros((0, 2)), [1, 1], method).tuition.tolist() == [0, 0]
    assert competitive_equilibrium([[1.0], [3.0]], [0], method).assignment.tolist() == [-1, -1]
    assert competitive_equilibrium([[1.0], [3.0]], [10**12], method).tuition.tolist() == [0]


def test_a_wrong_solution_is_caught(monkeypatch):
    monkeypatch.setattr(competitive, "assign", lambda *_: (np.array([0, 1]), np.zeros(2)))
    with pytest.raises(RuntimeError, match="no pair blocks"):
        competitive_equilibrium([[1, 5], [1, 2]], [1, 1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: competitive_equilibrium([[1, np.inf]], [1, 1]), r"surplus\[0, 1\] is inf"),
        (lambda: competitive_equilibrium([[1, np.nan]], [1, 1]), r"surplus\[0, 1\] is NaN"),
        (lambda: competitive_equilibrium([[1, 2]], [1]), "has shape"),
        (lambda: competitive_equilibrium([[1]], [1], "simplex"), "'flow' or 'highs'"),
        (lambda: illustrative_equilibrium([[1, 2], [2, 2.5]], [0, 1]), "the more so"),
        (lambda: illustrative_equilibrium([[1, 2], [2, 4]], [1, 0]), "never fall"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()
