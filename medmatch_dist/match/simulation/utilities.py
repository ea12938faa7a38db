"""Equations 1 to 3 written out for one draw, for analyses that need more than the match."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.simulation.shards import Shocks


def observed_human_capital(market: Market, point: Floats) -> Floats:
    """(residents,), without the unobservable."""
    return np.sum(market.layout.split(point).human_capital[:, None] * market.human_capital, axis=0)


def human_capital(market: Market, point: Floats, shocks: Shocks) -> Floats:
    """(residents,)."""
    spread = np.append(1.0, market.layout.split(point).human_capital_sd)[market.group]
    return observed_human_capital(market, point) + spread * shocks.human_capital[0]


def common_utility(market: Market, point: Floats) -> Floats:
    """(programs,): the terms that a resident of average taste values as all others do."""
    coefficients = market.layout.split(point).utility * market.layout.is_common
    return np.sum(coefficients[:, None] * market.program_values, axis=0)


def utility_matrix(market: Market, point: Floats, shocks: Shocks, without: int | None) -> Floats:
    """(residents, programs), leaving out the term `without`, which must be a common one."""
    layout, point = market.layout, np.array(point)
    if without is not None:
        layout.split(point).utility[without] = 0.0
    utility = np.tile(common_utility(market, point) + shocks.program[0], (market.residents, 1))
    weights = _weights(market, point, shocks, layout.split(point).utility * (1 - layout.is_common))
    for term in np.flatnonzero(layout.channel >= 0):
        effect = weights[term, :, None] * market.program_values[term]
        if term in layout.place_terms:
            effect *= market.resident_keys[term, :, None] == market.program_keys[term]
        utility += effect
    return utility


def match_utility(market: Market, point: Floats, shocks: Shocks, assignment: Ints) -> Floats:
    """(residents,): each one's utility at her program. NaN if she has none."""
    weights = _weights(market, point, shocks, market.layout.split(point).utility)
    same = market.resident_keys == market.program_keys[:, assignment]
    utility = np.sum(weights * market.program_values[:, assignment] * same, axis=0)
    return np.where(assignment >= 0, utility + shocks.program[0, assignment], np.nan)


def _weights(market: Market, point: Floats, shocks: Shocks, means: Floats) -> Floats:
    """(terms, residents): what multiplies each term's program factor."""
    tastes = np.repeat(means[:, None], market.residents, axis=1)
    spreads = market.layout.split(point).taste_sd
    tastes[market.layout.random_terms] += spreads[:, None] * shocks.taste[0]
    return tastes * market.resident_values
