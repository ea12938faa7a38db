"""Human capital and utility (equations 1 to 3) in plain NumPy, for one draw of the unobservables.

Estimation needs only the match, which the kernels find without these values. Analyses that need the
values themselves get them here. `point` is a parameter vector, and `shocks` holds a single draw.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.simulation.shards import Shocks


def observed_human_capital(market: Market, point: Floats) -> Floats:
    """Return (residents,): x[i] * alpha, which is human capital without its unobservable."""
    return np.sum(market.layout.split(point).human_capital[:, None] * market.human_capital, axis=0)


def human_capital(market: Market, point: Floats, shocks: Shocks) -> Floats:
    """Return (residents,): h[i] = x[i] * alpha + sigma[group of i] * epsilon[i]."""
    sigma = np.append(1.0, market.layout.split(point).human_capital_sd)[market.group]
    return observed_human_capital(market, point) + sigma * shocks.human_capital[0]


def common_utility(market: Market, point: Floats) -> Floats:
    """Return (programs,): utility from the terms that read only the program, at mean tastes."""
    coefficients = market.layout.split(point).utility * market.layout.is_common
    return np.sum(coefficients[:, None] * market.program_values, axis=0)


def utility_matrix(market: Market, point: Floats, shocks: Shocks, without: int | None) -> Floats:
    """Return (residents, programs): the utility of every program to every resident.

    `without` is the index of a term to leave out, usually salary. That term must read only the
    program, and have no random coefficient.
    """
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
    """Return (residents,): each one's utility at her program in `assignment`, or NaN if none."""
    weights = _weights(market, point, shocks, market.layout.split(point).utility)
    same = market.resident_keys == market.program_keys[:, assignment]
    utility = np.sum(weights * market.program_values[:, assignment] * same, axis=0)
    return np.where(assignment >= 0, utility + shocks.program[0, assignment], np.nan)


def _weights(market: Market, point: Floats, shocks: Shocks, means: Floats) -> Floats:
    """Return (terms, residents): what multiplies each term's program factor.

    For term k that is (means[k] + tau[k] * eta[i, k]) * the resident's factor.
    """
    tastes = np.repeat(means[:, None], market.residents, axis=1)
    tau = market.layout.split(point).taste_sd
    tastes[market.layout.random_terms] += tau[:, None] * shocks.taste[0]
    return tastes * market.resident_values
