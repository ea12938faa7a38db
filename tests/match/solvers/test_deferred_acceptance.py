"""Deferred acceptance, against a list of all stable matches."""

import itertools

import numpy as np
import pytest

from medmatch_dist import InputError
from medmatch_dist.match import deferred_acceptance, stable_match


def stable_matches(wants, wanted, capacity):
    """Every feasible match with no blocking pair, with ties broken towards the lower index."""
    residents, programs = wants.shape
    allowed = np.isfinite(wants) & np.isfinite(wanted)
    options = [[-1, *np.flatnonzero(row)] for row in allowed]
    for match in map(np.array, itertools.product(*options)):
        members = [np.flatnonzero(match == j) for j in range(programs)]
        if any(len(held) > seats for held, seats in zip(members, capacity, strict=True)):
            continue
        if not any(
            allowed[i, j]
            and (match[i] < 0 or (wants[i, j], -j) > (wants[i, match[i]], -match[i]))
            and (
                len(members[j]) < capacity[j]
                or any((wanted[i, j], -i) > (wanted[k, j], -k) for k in members[j])
            )
            for i in range(residents)
            for j in range(programs)
        ):
            yield match


def test_each_side_gets_its_best_of_all_stable_matches():
    differing = 0
    for seed in range(150):
        rng = np.random.default_rng(seed)
        wants = rng.normal(size=(5, 3))
        wanted = rng.normal(size=(5, 3)) - 2 * wants  # opposed, for many stable matches
        if seed % 2:
            wants, wanted = np.rint(wants), np.rint(wanted / 2)
        for matrix in wants, wanted:
            matrix[rng.random((5, 3)) < 0.1] = -np.inf
        capacity = rng.integers(seed % 3 > 0, 3, 3)
        stable = np.array(list(stable_matches(wants, wanted, capacity)))
        # A stable match that is best for all programs is the worst for all residents.
        for side, pick in ("residents", max), ("programs", min):
            expected = [pick(stable[:, i], key=lambda j, i=i: (wants[i, j], -j)) for i in range(5)]
            found = deferred_acceptance(wants, wanted, capacity, side, check_ranks=False)
            assert found.tolist() == expected, seed
        differing += len(stable) > 1
    assert differing > 20


@pytest.mark.parametrize("side", ["residents", "programs"])
def test_with_one_ranking_it_is_the_serial_dictatorship(side):
    rng = np.random.default_rng(0)
    utility, ability, capacity = (
        rng.normal(size=(300, 70)),
        rng.normal(size=300),
        rng.integers(0, 9, 70),
    )
    utility[rng.random(utility.shape) < 0.5] = -np.inf
    ranking = np.broadcast_to(ability[:, None], utility.shape)
    found = deferred_acceptance(utility, ranking, capacity, proposing=side)
    assert found.tolist() == stable_match(utility, ability, capacity).tolist()


@pytest.mark.parametrize("side", ["residents", "programs"])
def test_empty_markets(side):
    assert deferred_acceptance(np.zeros((2, 0)), np.zeros((2, 0)), [], side).tolist() == [-1, -1]
    assert deferred_acceptance(np.zeros((0, 2)), np.zeros((0, 2)), [1, 1], side).tolist() == []


def test_bad_input():
    with pytest.raises(InputError, match="program_utility has shape"):
        deferred_acceptance([[1, 2]], [[1], [2]], [1, 1])
    with pytest.raises(InputError, match="'residents' or 'programs'"):
        deferred_acceptance([[1]], [[1]], [1], proposing="hospitals")
