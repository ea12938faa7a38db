"""One number for each resident and one for each program, which some moments are made from.

A resident's *index* sums up her observed human capital, and a program's *quality* its observed
traits. Better residents go to better programs, so the two are taken to be the pair of linear
combinations that correlate most strongly in the observed match. Each has a variance of 1.

They need not be right. The observed and the simulated moments use the same weights, so poor weights
cost precision and cause no bias.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.model.market import Market


class Indices(NamedTuple):
    """What the moments take from the observed match.

    Attributes:
        resident_weights: Of the residents' terms in the index.
        program_weights: Of the utility terms in quality.
        term_centres: The mean of each utility term at the observed matches.
    """

    resident_weights: Floats
    program_weights: Floats
    term_centres: Floats

    def suits(self, market: Market) -> bool:
        """Return whether this market has as many terms as there are weights."""
        sizes = len(market.rule.ranked_on(market)), len(market.program_values)
        return sizes == (len(self.resident_weights), len(self.program_weights))

    def added_to(self, market: Market) -> Market:
        index = np.sum(self.resident_weights[:, None] * market.rule.ranked_on(market), axis=0)
        quality = np.sum(self.program_weights[:, None] * market.program_values, axis=0)
        return replace(market, index=index, quality=quality, term_centres=self.term_centres)


def fit_indices(markets: Sequence[Market], signs: Mapping[int, int]) -> Indices:
    """Find the first canonical correlation. `signs` says which way round the index runs."""
    is_common = markets[0].layout.is_common[:, None]
    residents, programs, peers, at_matches = [], [], [], []
    for market in markets:
        program = market.observed[market.observed >= 0]
        x = market.rule.ranked_on(market)[:, market.observed >= 0]
        totals = np.array([np.bincount(program, row) for row in x])
        others = np.maximum(np.bincount(program) - 1, 1)
        z = is_common * market.program_values[:, program]
        residents.append(x)
        at_matches.append(market.term_values(np.flatnonzero(market.observed >= 0), program))
        programs.append(z - z.mean(axis=1, keepdims=True))
        peers.append((totals[:, program] - x) / others[program])
    x, z = np.hstack(residents), np.hstack(programs)
    whiten_x, whiten_z = _whitener(x), _whitener(z)
    # Without traits of programs, the index is the combination that peers have most in common.
    partner = whiten_z @ z if whiten_z.any() else whiten_x @ np.hstack(peers)
    left, _, right = np.linalg.svd(whiten_x @ x @ partner.T)
    resident_weights = whiten_x.T @ left[:, 0]
    program_weights = whiten_z.T @ right[0] if whiten_z.any() else np.zeros(len(z))
    effects = resident_weights * x.std(axis=1)
    direction = np.copysign(1.0, sum(sign * effects[k] for k, sign in (signs or {0: 1}).items()))
    centres = np.hstack(at_matches).mean(axis=1)
    return Indices(direction * resident_weights, direction * program_weights, centres)


def _whitener(rows: Floats) -> Floats:
    """Return A for which the rows of A @ rows are uncorrelated, with a mean square of 1 or 0.

    Terms that cancel or are collinear get no weight here. They are refused later, by name.
    """
    spread = np.sqrt(np.mean(rows**2, axis=1))
    inverse = np.divide(1.0, spread, out=np.zeros(len(rows)), where=spread > 0)
    scaled = inverse[:, None] * rows
    values, vectors = np.linalg.eigh(scaled @ scaled.T / rows.shape[1])
    weights = np.where(values > 1e-9, np.maximum(values, 1e-9) ** -0.5, 0.0)
    return (vectors * weights).T * inverse
