"""The stable match under one ranking of residents, against the definition of stability."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import medmatch_dist as mm
from tests.match.economy import blocking_pairs

seeds = st.integers(0, 2**32)


@given(seeds, st.integers(0, 30), st.integers(0, 8), st.booleans())
def test_no_pair_blocks(seed, residents, programs, ties):
    rng = np.random.default_rng(seed)
    utility, human_capital = rng.normal(size=(residents, programs)), rng.normal(size=residents)
    if ties:
        utility, human_capital = utility.round(), human_capital.round()
    utility[rng.uniform(size=utility.shape) < 0.2] = -np.inf
    capacity = rng.integers(0, 5, programs)
    match = mm.match.stable_match(utility, human_capital, capacity, check_ranks=False)
    assert blocking_pairs(utility, human_capital, capacity, match) == []
    assert np.isfinite(utility[match >= 0, match[match >= 0]]).all()


@pytest.mark.parametrize("seed", range(5))
def test_it_is_the_only_stable_match_among_all_assignments(seed):
    rng = np.random.default_rng(seed)
    utility, human_capital, capacity = rng.normal(size=(5, 3)), rng.normal(size=5), [2, 1, 1]
    stable = [
        match
        for match in itertools.product(range(-1, 3), repeat=5)
        if all(match.count(j) <= capacity[j] for j in range(3))
        and not blocking_pairs(utility, human_capital, capacity, np.array(match))
    ]
    assert stable == [tuple(mm.match.stable_match(utility, human_capital, capacity))]


def test_ties_go_to_the_lower_index():
    assert mm.match.stable_match(np.zeros((3, 2)), [0, 0, 0], [1, 1]).tolist() == [0, 1, -1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[1, 2]], [0, 0], [1, 1]), "a row for each resident"),
        (([[1, np.nan]], [0], [1, 1]), r"utility\[0, 1\] is NaN"),
        (([[1, 2]], [0], [1, -1]), r"capacity\[1\]"),
        (([[1, 2]], [0], [1.5, 1]), r"capacity\[0\]"),
        (([1, 2], [0], [1, 1]), "2 dimensions"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(mm.InputError, match=message):
        mm.match.stable_match(*arguments)
