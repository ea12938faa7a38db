"""The route through samples, against SciPy, the paper's linear programs and the plain solver."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from medmatch_dist.match import competitive_equilibrium
from medmatch_dist.match.solvers import large_markets
from medmatch_dist.match.solvers.choices import best_choices
from medmatch_dist.match.solvers.flow_kernel import assign_by_paths
from medmatch_dist.match.solvers.rebalance_kernel import rebalance
from tests.match.assignment_lps import extreme_payoffs
from tests.match.solvers.test_competitive import small_market


def by_scipy(surplus, capacity):
    """The best assignment and its total. Columns of zeros stand for being unmatched."""
    programs = np.append(np.repeat(np.arange(len(capacity)), capacity), np.full(len(surplus), -1))
    values = np.column_stack([surplus, np.zeros(len(surplus))])[:, programs]
    rows, seats = linear_sum_assignment(values, maximize=True)
    return programs[seats], values[rows, seats].sum()


def crowded_market(rng, residents, programs, seats):
    tastes = rng.normal(size=(residents, 2)) @ rng.normal(size=(2, programs))
    capacity = rng.multinomial(seats, rng.dirichlet(np.ones(programs)))
    return 20 + tastes + 3 * rng.normal(size=programs), capacity


def rebalanced(surplus, capacity, start, rounds=100):
    return rebalance(surplus, capacity, best_choices(surplus, start)[0], start, rounds)


@pytest.fixture
def solved_plainly(monkeypatch):
    """The number of residents in each market or sample that is solved from prices of zero."""
    sizes = []

    def counted(surplus, capacity):
        sizes.append(len(surplus))
        return assign_by_paths(surplus, capacity)

    monkeypatch.setattr(large_markets, "assign_by_paths", counted)
    return sizes


def test_any_starting_prices_lead_to_the_lowest_prices_of_the_papers_program():
    for seed in range(60):
        rng, (surplus, capacity) = np.random.default_rng(seed), small_market(seed)
        best = by_scipy(surplus, capacity)
        _, profit, program_of = extreme_payoffs(surplus, capacity, "worker", best)
        for highest in (0, 1, 10):
            start = highest * rng.random(len(capacity)) * rng.integers(2, size=len(capacity))
            assignment, price = rebalanced(surplus, capacity, start)
            matched = np.flatnonzero(assignment >= 0)
            assert (np.bincount(assignment[matched], minlength=len(capacity)) <= capacity).all()
            assert surplus[matched, assignment[matched]].sum() == pytest.approx(best[1])
            np.testing.assert_allclose(price[program_of], profit, atol=1e-7)


def test_too_few_rounds_give_no_answer():
    surplus, capacity = crowded_market(np.random.default_rng(0), 50, 10, 55)
    assert rebalanced(surplus, capacity, np.zeros(10), rounds=2) is None


def test_an_assignment_is_called_the_only_one_just_when_trying_all_finds_no_other():
    verdicts = set()
    for seed in range(200):
        rng = np.random.default_rng(seed)
        surplus, capacity = rng.integers(-1, 6, (4, 3)).astype(float), rng.integers(1, 3, 3)
        every = np.indices((4,) * 4).reshape(4, -1).T  # 3 stands for unmatched
        every = every[((every[:, :, None] == np.arange(3)).sum(axis=1) <= capacity).all(axis=1)]
        totals = np.column_stack([surplus, np.zeros(4)])[np.arange(4), every].sum(axis=1)
        surplus *= 0.1  # so that ties hold only to rounding
        found = assign_by_paths(surplus, capacity)
        verdict = large_markets._is_only_equilibrium(surplus, capacity, *found)
        assert verdict == (np.count_nonzero(totals == totals.max()) == 1), seed
        verdicts.add(verdict)
    assert verdicts == {True, False}


@pytest.mark.parametrize("seats", [150, 200, 230])
@pytest.mark.parametrize("unit", [1e-200, 1.0, 1e200])
def test_samples_lead_to_scipys_assignment(monkeypatch, solved_plainly, seats, unit):
    monkeypatch.setattr(large_markets, "_LARGE", 0)
    monkeypatch.setattr(large_markets, "_FIRST_SAMPLE", 30)
    for seed in range(4):
        rng = np.random.default_rng(seed)
        surplus, capacity = crowded_market(rng, 200, 40, seats)
        if seed % 2:
            surplus[rng.random(surplus.shape) < 0.3] = -np.inf
        if seed > 1:
            surplus -= 19  # some would rather stay unmatched
        found = competitive_equilibrium(unit * surplus, capacity)
        assert found.assignment.tolist() == by_scipy(surplus, capacity)[0].tolist()
        offered = capacity > 0
        _, lowest = assign_by_paths(surplus.compress(offered, axis=1), capacity[offered])
        np.testing.assert_allclose(found.tuition[offered] / unit, lowest, atol=1e-11)
    assert solved_plainly == [13] * 4


@pytest.mark.parametrize("ties", ["none", "residents", "programs", "rounded", "one ranking"])
def test_a_large_market_breaks_ties_as_a_small_one_does(solved_plainly, ties):
    rng = np.random.default_rng(0)
    surplus, capacity = crowded_market(rng, 700, 40, 720)
    capacity += 1
    if ties == "residents":  # whom the first sample leaves out
        surplus[1::8] = surplus[1]
    elif ties == "programs":
        surplus[:, 1::2] = surplus[:, ::2]
    elif ties == "rounded":
        surplus = np.round(surplus, 1)
    elif ties == "one ranking":
        surplus = surplus[0] + rng.random((700, 1))
    found = competitive_equilibrium(surplus, capacity)
    assignment, lowest = assign_by_paths(surplus, capacity)
    assert found.assignment.tolist() == assignment.tolist()
    np.testing.assert_allclose(found.tuition, lowest, atol=1e-11)
    assert solved_plainly == ([175] if ties == "none" else [175, 700])
