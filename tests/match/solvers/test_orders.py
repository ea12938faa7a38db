"""Rank-order lists and ranks are never solved as utilities in silence."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import medmatch_dist as mm
from medmatch_dist.match import competitive_equilibrium, deferred_acceptance, stable_match
from tests.codes import issued

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
LOOKS = "match-looks-like-ranks"


def market(seed, residents=7, programs=5):
    rng = np.random.default_rng(seed)
    utility, wanted = rng.normal(size=(2, residents, programs))
    return utility, wanted, rng.integers(1, 3, programs)


def lists_of(utility, start=0):
    return (np.argsort(-utility) + start).tolist()


def cut(lists, filler=None):
    """Lists of which all but the first have lost some entries, and have any `filler` instead."""
    short = [row[: len(row) - k % 3] for k, row in enumerate(lists)]
    return short if filler is None else [r + [filler] * (len(lists[0]) - len(r)) for r in short]


def ranks_of(utility, method="min"):
    return rankdata(-utility, method, axis=1)


def tied(utility):
    return np.column_stack([utility[:, :-1], utility[:, 0]])


COULD_BE_UTILITIES = {
    "positions": lists_of,
    "positions from 1": lambda u: lists_of(u, 1),
    "positions as text": lambda u: np.array(lists_of(u)).astype(str).tolist(),
    "ids": lambda u: np.array([101, 205, 307, 990, 4001])[lists_of(u)],
    "padded with -1": lambda u: cut(lists_of(u), -1),
    "padded with 0": lambda u: cut(lists_of(u, 1), 0),
    "padded with -inf": lambda u: cut(lists_of(u, 100), -np.inf),
    "ranks in a frame": lambda u: pd.DataFrame(u).rank(axis=1, ascending=False),
    "the best three": lambda u: np.where(ranks_of(u) > 3, -np.inf, ranks_of(u)),
    "0 for not ranked": lambda u: np.where(ranks_of(u) > 3, 0, ranks_of(u)),
    "99 for not ranked": lambda u: np.where(ranks_of(u) > 3, 99, ranks_of(u)),
    **{m: lambda u, m=m: ranks_of(tied(u), m) for m in ("min", "average", "dense")},
}
CANNOT_BE = {
    "ragged": lambda u: cut(lists_of(u)),
    "the first three": lambda u: [row[:3] for row in lists_of(u, 1)],
    "names": lambda u: np.array(list("ABCDE"))[lists_of(u)].tolist(),
    "names in a frame": lambda u: pd.DataFrame(np.array(list("ABCDE"))[lists_of(u)]),
    "padded with NaN": lambda u: cut(lists_of(u), np.nan),
    "with a tie": lambda u: [[row[:2], *row[2:]] for row in lists_of(u)],
}
SOLVERS = {
    "stable_match": lambda given, wanted, seats, **k: stable_match(given, wanted[:, 0], seats, **k),
    "deferred_acceptance": deferred_acceptance,
    "tuition": lambda given, _, seats, **k: competitive_equilibrium(given, seats, **k).assignment,
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", COULD_BE_UTILITIES)
def test_what_could_be_either_is_solved_with_a_warning(solver, form):
    utility, wanted, seats = market(len(form))
    given = COULD_BE_UTILITIES[form](utility)
    with issued(LOOKS) as caught:
        found = SOLVERS[solver](given, wanted, seats)
    assert [each.filename for each in caught] == [__file__]
    assert (SOLVERS[solver](given, wanted, seats, check_ranks=False) == found).all()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("form", CANNOT_BE)
def test_what_cannot_be_utilities_is_refused(solver, form):
    utility, wanted, seats = market(0)
    with pytest.raises(mm.InputError, match=r"dict\(enumerate\(lists\)\)"):
        SOLVERS[solver](CANNOT_BE[form](utility), wanted, seats)


def test_the_programs_side_is_checked_too():
    utility, wanted, seats = market(0)
    with issued(LOOKS, "program_utility"):
        deferred_acceptance(utility, ranks_of(wanted.T).T, seats)
    with issued(LOOKS, "program_utility"):
        deferred_acceptance(utility[:5], lists_of(wanted[:5].T), seats)
    with pytest.raises(mm.InputError, match="If program_utility holds rank-order lists"):
        deferred_acceptance(utility, lists_of(wanted.T), seats)


@pytest.mark.parametrize("seed", range(10))
def test_following_the_advice_gives_the_right_match(seed):
    utility, wanted, seats = market(seed, *np.random.default_rng(seed).integers(3, 7, 2))
    right, start = deferred_acceptance(utility, wanted, seats), seed % 2
    ranks = ranks_of(utility) - start, ranks_of(wanted.T).T - start
    assert (deferred_acceptance(-ranks[0], -ranks[1], seats) == right).all()
    given = lists_of(utility, start), lists_of(wanted.T, start), seats
    found = deferred_acceptance(*(dict(enumerate(each, start=start)) for each in given))
    assert [-1 if p is None else p - start for p in found.values()] == right.tolist()

    ability = wanted[:, 0]
    right, positions = stable_match(utility, ability, seats), np.argsort(-ability) + start
    for as_given in rankdata(-ability), positions:
        with issued(LOOKS, "human_capital"):
            stable_match(utility, as_given, seats)
    for corrected in -rankdata(-ability), -np.argsort(positions):
        assert (stable_match(utility, corrected, seats) == right).all()
    with issued(LOOKS, "human_capital"):
        stable_match(*(dict(enumerate(each)) for each in (lists_of(utility), positions, seats)))


@pytest.mark.parametrize("seed", range(10))
def test_whole_utilities_draw_no_warning(seed):
    rng = np.random.default_rng(seed)
    for low, high in (0, 2), (1, 6), (0, 11), (-5, 6), (0, 101), (30_000, 60_000):
        utility, wanted = rng.integers(low, high, (2, 8, 4 + 3 * seed))
        found = deferred_acceptance(utility.tolist(), wanted, [1] * utility.shape[1])
        assert (
            found == deferred_acceptance(utility + 0.1, wanted + 0.1, [1] * len(wanted.T))
        ).all()


def test_an_error_in_utilities_says_nothing_of_lists():
    with pytest.raises(mm.InputError) as caught:
        stable_match([[0.5, 1.0], [2.0]], [1, 2], [1, 1])
    assert "rank-order" not in str(caught.value)
