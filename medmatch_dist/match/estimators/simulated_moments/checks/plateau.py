"""Why the moments do not bound a term, which decides what its warning says.

`separation.py` finds that a far larger effect gives the same simulated moments. That is a fact
about the model. It is true separation only if the observed matches show a rule without exception.
Where they do not, the data either need more of the effect than the model can give, or fit any large
effect equally well.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.estimators.simulated_moments.slopes.separation import moved_residuals
from medmatch_dist.match.estimators.simulated_moments.variance.distribution import (
    SandwichDistribution,
)
from medmatch_dist.match.estimators.simulated_moments.warning_kinds import standard_errors as kinds
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.warning import CodedWarning

_PAIRS_AT_ONCE = 2**20
_CLEAR_MISS = 2.58  # standard deviations, which chance passes once in 200 times


def plateau_warnings(
    simulator: Simulator, design: Design, fitted: SandwichDistribution, simulated: Floats
) -> Iterator[CodedWarning]:
    """Explain each direction that is not bounded. `simulated` has the moments at the estimate."""
    for direction in fitted.separation.directions:
        names = [fitted.space.names[k] for k in np.flatnonzero(direction)]
        terms, number = listing(names, 8), "one" if len(names) == 1 else "several"
        if is_rule(design, direction):
            yield kinds.SEPARATION(terms=terms, cause=number, arbitrary=number)
        elif (
            "idiosyncratic_sd" not in design.layout.blocks
            and _miss(simulator, fitted, simulated, direction) > _CLEAR_MISS
        ):
            yield kinds.PATTERN_NEEDS_TASTES(terms=terms)
        else:
            yield kinds.UNBOUNDED_TERM(terms=terms)


def is_rule(design: Design, direction: Floats) -> bool:
    """Whether the observed matches follow these terms without exception, in every market.

    They do if each resident has an option at which the terms are highest for her, as when no boy is
    at a girls' school. They also do if each program has only residents for whom the terms are
    highest there, as when a girls' school has only girls. Lowest counts as well as highest.
    """
    found = np.array([_shortfalls(design, market, direction) for market in design.markets])
    shortfall, room = found.max(axis=0)
    return bool(np.any((shortfall <= 1e-9 * room) & (room > 0)))


def _shortfalls(design: Design, market: Market, direction: Floats) -> Floats:
    """Return the most that a match falls short of the highest value, and the most that one could.

    The shape is (2, 2, 2): those two figures, for residents and for programs, and for each sign.
    """
    rows, weights = design.rosters[market.name].program_rows, market.layout.split(direction)
    uncentred = np.array([column.program.values[rows] for column in design.terms])
    market, offered = replace(market, program_values=uncentred), market.choice_sets()
    programs, signs = np.arange(market.programs), np.array([1.0, -1.0])[:, None, None]
    by_resident = np.zeros((2, 2))
    highest, least_matched = np.full((2, 2, market.programs), [[[-np.inf]], [[np.inf]]])
    step = max(1, _PAIRS_AT_ONCE // market.programs)
    for first in range(0, market.residents, step):
        who = np.arange(first, min(first + step, market.residents))
        # The last column is the outside option, which is also where a match of -1 points.
        values = np.zeros((len(who), market.programs + 1))
        for term in np.flatnonzero(weights.utility).tolist():
            values[:, :-1] += weights.utility[term] * market.term_value(
                term, who[:, None], programs
            )
        if market.outside is not None:
            values[:, -1] = weights.outside @ market.outside.values[:, who]
        is_open = np.column_stack([offered[who], np.full(len(who), market.outside is not None)])
        is_taken = is_open & (np.append(programs, -1) == market.observed[who, None])
        possible = np.where(is_open, signs * values, -np.inf)
        taken = np.where(is_taken, signs * values, np.inf)
        by_resident = np.maximum(by_resident, _short_of(possible.max(axis=2), taken.min(axis=2)))
        highest = np.maximum(highest, possible.max(axis=1)[:, :-1])
        least_matched = np.minimum(least_matched, taken.min(axis=1)[:, :-1])
    return np.stack([by_resident, _short_of(highest, least_matched)], axis=1)


def _short_of(highest: Floats, taken: Floats) -> Floats:
    """Both have a row for each sign. The lowest value for one is minus the other's highest."""
    has_match = np.isfinite(taken)
    return np.max([highest - taken, highest + highest[::-1]], axis=2, where=has_match, initial=0.0)


def _miss(
    simulator: Simulator, fitted: SandwichDistribution, simulated: Floats, direction: Floats
) -> float:
    """How far the observed moments lie beyond all that the effect can give, in standard deviations.

    The gap is measured along the line on which the moments move when the effect is reversed, less
    what the other parameters can do, unbounded ones included. That is a one-sided score test.
    """
    inference = fitted.inference
    assert inference is not None

    def reversal(along: Floats) -> Floats:
        moves = moved_residuals(simulator, fitted.space, fitted.values, along)
        return moves[np.argmax(np.sum(moves**2, axis=1))]

    unbounded = [reversal(d) for d in fitted.separation.directions if (d != direction).any()]
    back, others = reversal(direction), np.column_stack([inference.slopes.jacobian, *unbounded])
    own = back - others @ np.linalg.lstsq(others, back)[0]
    if np.linalg.norm(own) <= 1e-6 * np.linalg.norm(back):
        own = back
    weights = own @ inference.whitener
    spread = np.sqrt(weights @ inference.variances.conditional @ weights)
    return float(weights @ (simulated - simulator.moments.observed) / spread) if spread else 0.0
