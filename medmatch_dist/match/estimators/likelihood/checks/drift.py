"""Whether early and late residents follow the estimated preferences equally closely.

Let the observed part of utility be multiplied by a quadratic in the resident's place in the order.
This is the score test that the multiplier is constant, in the choices between programs. Seats that
are closed to some residents make it vary, since those residents seem to shun what others sought.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.estimators.likelihood.choices import Choices, GroupTerms
from medmatch_dist.match.model.assignment.rules import observed_order
from medmatch_dist.match.model.market import Market

_LEAST_INFORMATION = 1e-9
_WEAK_TERMS = 0.5  # the standard deviation of observed utility among a resident's options


class Drift(NamedTuple):
    """The result of the test.

    Attributes:
        statistic: Under the model it is at most chi-squared, with two degrees of freedom.
        size: The standard deviation of the estimated multiplier over the order. Its level is 1.
            If the terms move utility by less than half a unit, this is scaled down in proportion.
        falls: Whether the multiplier is lower for the late residents.
    """

    statistic: float
    size: float
    falls: bool


def drift(
    markets: Sequence[Market], coefficients: Floats, variance: float, effects: Sequence[Floats]
) -> Drift:
    """Test at these estimates. Each market's `effects` are in the order of `Choices`."""
    score, information, squares = np.zeros(3), np.zeros((3, 3)), 0.0
    for market, own in zip(markets, effects, strict=True):
        slopes, curvature, absorbed = _derivatives(Choices(market), coefficients, variance, own)
        score, information = score + slopes, information + curvature - absorbed
        squares += curvature[0, 0]
    if information[0, 0] < _LEAST_INFORMATION:
        return Drift(0.0, 0.0, False)
    with_level = information[0, 1:] / information[0, 0]
    score = score[1:] - with_level * score[0]
    rest = information[1:, 1:] - np.outer(with_level, information[0, 1:])
    step = np.linalg.solve(rest + _LEAST_INFORMATION * np.eye(2), score)
    spread = np.sqrt(squares / sum(np.count_nonzero(market.observed >= 0) for market in markets))
    size = np.linalg.norm(step) * min(spread / _WEAK_TERMS, 1)
    return Drift(float(step @ score), float(size), bool(step[0] < 0))


def _derivatives(
    choices: Choices, coefficients: Floats, variance: float, effects: Floats
) -> tuple[Floats, Floats, Floats]:
    """The score and information of the quadratic, and the part of that which the effects absorb."""
    market, first = choices.market, choices.first
    place = (2 * np.argsort(observed_order(market).order) + 1) / market.residents - 1
    # Each has a mean square of 1 over the order, and they are uncorrelated.
    shapes = np.polynomial.legendre.legvander(place, 2) * np.sqrt([1, 3, 5])
    score, information = np.zeros(3), np.zeros((3, 3))
    with_effects, expected = np.zeros((3, len(effects))), np.zeros(len(effects))
    for group in choices.groups:
        if not (matched := group.chosen >= first).any():
            continue
        utility = GroupTerms(choices, group).utility(coefficients)[matched, first:]
        utility -= utility.max(axis=1, keepdims=True)
        width, shape = utility.shape[1], shapes[group.residents[matched]].T
        p = np.exp(utility + effects[:width])
        p /= p.sum(axis=1, keepdims=True)
        utility[np.isinf(utility)] = 0.0
        utility -= np.vecdot(p, utility)[:, None]
        score += shape @ utility[np.arange(len(p)), group.chosen[matched] - first]
        information += shape * np.vecdot(p, utility**2) @ shape.T
        with_effects[:, :width] += shape @ (p * utility)
        expected[:width] += p.sum(axis=0)
    # The curvature in the effects is at most diag(expected), so using that errs towards silence.
    absorbed = with_effects * (variance / (1 + variance * expected)) @ with_effects.T
    return score, information, absorbed
