"""Human capital and utility (equations 1 to 3) in plain NumPy, for one draw of the unobservables.

Estimation needs only the match, which the kernels find without these values. Analyses that need the
values themselves get them here. `point` is a parameter vector, and `unobserved` holds one draw.
"""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.parameters import Parameters
from medmatch_dist.match.model.unobservables import Unobserved


def observed_human_capital(market: Market, point: Floats) -> Floats:
    """Return (residents,): x[i] * alpha, which is human capital without its unobservable."""
    return market.rule.human_capital(market, market.layout.split(point), np.zeros(market.residents))


def human_capital(market: Market, point: Floats, unobserved: Unobserved) -> Floats:
    """Return (residents,): h[i] = x[i] * alpha + sigma[group of i] * epsilon[i]."""
    return market.rule.human_capital(market, market.layout.split(point), unobserved.ability[0])


def common_utility(market: Market, point: Floats) -> Floats:
    """Return (programs,): utility from the terms that read only the program, at mean tastes."""
    coefficients = market.layout.split(point).utility * market.layout.is_common
    return np.sum(coefficients[:, None] * market.program_values, axis=0)


def utility_matrix(
    market: Market, point: Floats, unobserved: Unobserved, without: int | None
) -> Floats:
    """Return (residents, programs): the utility of every program to every resident.

    `without` is the index of a term to leave out, usually salary. That term must read only the
    program, and have no random coefficient. A program that is not available to a resident has a
    finite value of no meaning: `Market.choice_sets` says which those are.
    """
    layout, point = market.layout, np.array(point)
    parameters = layout.split(point)
    if without is not None:
        parameters.utility[without] = 0.0
    xi = layout.unobservables.quality.utility(parameters, unobserved.quality[0])
    utility = np.tile(common_utility(market, point) + xi, (market.residents, 1))
    weights = _weights(market, parameters, unobserved, parameters.utility * (1 - layout.is_common))
    residents, programs = np.arange(market.residents)[:, None], np.arange(market.programs)
    for term in np.flatnonzero(layout.channel >= 0).tolist():
        effect = weights[term, :, None] * market.program_values[term]
        if term in layout.located_terms:
            effect *= market.resident_keys[term, :, None] == market.program_keys[term]
        if term in market.pairs:
            effect *= market.pairs[term].at(residents, programs)
        utility += effect
    utility += _idiosyncratic(market, parameters, unobserved, residents, programs)
    return utility


def outside_utility(market: Market, point: Floats, unobserved: Unobserved) -> Floats:
    """Return (residents,): the utility of staying unmatched, comparable with `utility_matrix`.

    It is NaN in a model without an outside option.
    """
    if market.outside is None:
        return np.full(market.residents, np.nan)
    parameters = market.layout.split(point)
    weights = _weights(market, parameters, unobserved, parameters.utility)
    utility = np.sum(weights * market.outside.program_values[:, None], axis=0)
    utility += np.sum(parameters.outside[:, None] * market.outside.values, axis=0)
    everyone, after_programs = np.arange(market.residents), np.array(market.programs)
    return utility + _idiosyncratic(market, parameters, unobserved, everyone, after_programs)


def match_utility(
    market: Market, point: Floats, unobserved: Unobserved, assignment: Ints
) -> Floats:
    """Return (residents,): each one's utility in `assignment`, with every unobservable counted.

    An unmatched resident has that of the outside option, or NaN if there is none.
    """
    parameters, residents = market.layout.split(point), np.arange(market.residents)
    xi = market.layout.unobservables.quality.utility(parameters, unobserved.quality[0])
    weights = _weights(market, parameters, unobserved, parameters.utility)
    effects = [w * market.channel_value(k, residents, assignment) for k, w in enumerate(weights)]
    utility = np.sum(effects, axis=0) + xi[assignment]
    utility += _idiosyncratic(market, parameters, unobserved, residents, assignment)
    return np.where(assignment >= 0, utility, outside_utility(market, point, unobserved))


def _idiosyncratic(
    market: Market, parameters: Parameters, unobserved: Unobserved, residents: Ints, options: Ints
) -> Floats | float:
    """Return the idiosyncratic tastes of these residents for these options, which broadcast."""
    tastes = market.layout.unobservables.tastes
    return tastes.utility(parameters, unobserved.tastes[0], residents, options)


def _weights(
    market: Market, parameters: Parameters, unobserved: Unobserved, means: Floats
) -> Floats:
    """Return (terms, residents): what multiplies each term's program factor.

    For term k that is (means[k] + tau[k] * eta[i, k]) * the resident's factor.
    """
    tastes = np.repeat(means[:, None], market.residents, axis=1)
    tau = parameters.taste_sd
    tastes[market.layout.random_terms] += tau[:, None] * unobserved.coefficients[0]
    return tastes * market.resident_values
