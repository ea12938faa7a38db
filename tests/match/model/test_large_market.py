"""The kernel that skips programs, against utilities in full. Small markets are made to use it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from medmatch_dist.match.model.assignment import rules, tiling
from medmatch_dist.match.model.shards import draw_unobserved, simulate
from medmatch_dist.match.model.utilities import human_capital, utility_matrix
from tests.match import economy
from tests.match.model.test_simulator import MODELS, design_of

pytestmark = pytest.mark.slow  # each shape of model compiles for seconds


def market_of(model, rng, programs, demand, states):
    """A random market. Each same() term gets keys of its own, or shares the first one's."""
    formula, random = MODELS[model]
    design = design_of(
        *economy.tables(), economy.SPEC | {"utility": formula, "random_coefficients": random}
    )
    small = design.markets[0]
    capacity = np.append([3], rng.integers(0, 3, programs - 1)).astype(small.capacity.dtype)
    residents = max(2, round(demand * capacity.sum()))
    market = small.take(rng.integers(small.residents, size=residents), np.zeros(programs, int))
    values = np.round(rng.normal(size=market.program_values.shape), rng.choice([0, 6]))
    own_keys, keys = market.resident_keys.copy(), market.program_keys.copy()
    for first in market.layout.key_terms:
        terms = market.layout.channel == market.layout.channel[first]
        own_keys[terms] = rng.integers(states + 2, size=residents)
        shared = keys[market.layout.key_terms[0]]
        keys[terms] = 1 + shared if rng.random() < 0.5 else rng.integers(states, size=programs)
    for channel, first in enumerate(market.layout.channel_terms):
        is_place = first not in market.layout.value_terms
        values[market.layout.channel == channel] = 1.0 if is_place else values[first]
    changes = {"program_values": values, "resident_keys": own_keys, "program_keys": keys}
    return replace(market, capacity=capacity, **changes), design.parameters


@pytest.mark.parametrize("model", ["place alone", "everything"])
@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    programs=st.sampled_from([1, 15, 16, 17, 70, 300, 1700]),
    demand=st.floats(0.3, 1.3),
    states=st.sampled_from([1, 2, 40]),
)
def test_no_skipped_program_was_better(model, seed, programs, demand, states):
    rng = np.random.default_rng(seed)
    market, names = market_of(model, rng, programs, demand, states)
    count = len(names)
    point = 2 * rng.normal(size=count) * rng.integers(0, 2, count) ** rng.integers(0, 2)
    point = np.where(["_sd:" in name for name in names], np.abs(point), point)
    unobserved = draw_unobserved(market, rng, 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rules, "is_large", lambda _: True)
        matches = simulate(market, point, unobserved)

    for draw, match in enumerate(matches):
        utility = utility_matrix(market, point, unobserved.one(draw), None)
        rounding, seats = 1e-6 * np.abs(utility).max(), market.capacity.copy()
        for i in np.argsort(-human_capital(market, point, unobserved.one(draw)), kind="stable"):
            if not seats.any():
                assert match[i] == -1
                continue
            assert seats[match[i]] > 0
            assert utility[i, match[i]] >= utility[i, seats > 0].max() - rounding
            seats[match[i]] -= 1


def test_the_orders_that_are_kept_change_no_match(monkeypatch):
    rng = np.random.default_rng(0)
    market, names = market_of("everything", rng, 2500, 0.9, 30)
    assert tiling.is_large(market)
    monkeypatch.setattr(tiling, "_KEPT", 2)
    points, unobserved = np.exp(rng.normal(size=(6, len(names)))), draw_unobserved(market, rng, 1)
    forwards = [simulate(market, point, unobserved) for point in points]
    backwards = [simulate(market, point, unobserved) for point in points[::-1]]
    assert np.array_equal(forwards, backwards[::-1])


@pytest.mark.parametrize("programs", [300, 2500])
def test_utilities_that_are_not_numbers_fill_no_seat_twice(programs):
    rng = np.random.default_rng(1)
    market, names = market_of("everything", rng, programs, 1.2, 30)
    (match,) = simulate(market, np.full(len(names), np.nan), draw_unobserved(market, rng, 1))
    assert (np.bincount(match[match >= 0], minlength=programs) <= market.capacity).all()
