"""Starting values from the observed sorting."""

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.data.variation import Variation
from medmatch_dist.match.model.market import Market

_SCALE = 2.0  # a guess at the spread of observed utility, relative to the unobservable's


def data_start(design: Design, variation: Variation, space: ParameterSpace) -> Floats:
    """A rough estimate that needs no simulation, overridden by the user's starts and bounds.

    Better residents go to better programs, so the first canonical correlation between the matched
    residents' and programs' terms points along both indices. The share of the residents' index
    that lies between programs sizes it against the unobservable. A term that differs between
    residents starts in proportion to its excess over random matching.
    """
    layout, markets = design.layout, design.markets
    residents = sum(market.residents for market in markets)
    common = layout.is_common.astype(bool)
    cross, between, excess = (
        np.sum(parts, axis=0) / residents for parts in zip(*map(_sums, markets), strict=True)
    )

    whiten_x = np.linalg.inv(np.linalg.cholesky(variation.human_capital))
    utility = 0.5 * np.tanh(excess / np.sqrt(np.diag(variation.utility))) * ~common
    utility /= np.sqrt(np.diag(variation.utility))
    if common.any():
        whiten_z = np.linalg.inv(np.linalg.cholesky(variation.utility[np.ix_(common, common)]))
        left, _, right = np.linalg.svd(whiten_x @ cross[:, common] @ whiten_z.T)
        direction = whiten_x.T @ left[:, 0]
        utility[common] = _SCALE * whiten_z.T @ right[0]
    else:
        direction = whiten_x.T @ np.linalg.eigh(whiten_x @ between @ whiten_x.T)[1][:, -1]
    unit = layout.split(space.unit).human_capital
    if sum(sign * direction[k] * unit[k] for k, sign in design.signs.items()) < 0:
        direction, utility = -direction, np.where(common, -utility, utility)
    explained = np.clip(direction @ between @ direction, 0.02, 0.9)

    guess = space.blocks.each("start") / space.unit
    layout.split(guess).human_capital[:] = direction * np.sqrt(explained / (1 - explained))
    layout.split(guess).utility[:] = utility

    def with_users_values(values: Floats) -> Floats:
        values = np.where(np.isnan(space.start), values, space.start)
        return np.clip(values, space.lower, space.upper)

    return with_users_values(_with_outside_level(design, with_users_values(guess)))


def mirrored(design: Design, space: ParameterSpace, values: Floats) -> Floats:
    """The point at which both sides rank in reverse, but for the sign restriction.

    It produces much the same sorting, so it is the likeliest rival if the restricted term is weak.
    """
    flip = space.blocks.flags("human_capital")
    space.blocks.split(flip).human_capital[list(design.signs)] = False
    space.blocks.split(flip).utility[:] = design.layout.is_common
    flipped = _with_outside_level(design, np.where(flip, -values, values))
    return np.clip(flipped, space.lower, space.upper)


def _with_outside_level(design: Design, values: Floats) -> Floats:
    """Make the outside option about as good as the worst seat that is taken, given the rest."""
    if not design.outside:
        return values
    values = values.copy()
    parameters, terms, targets = design.layout.split(values), [], []
    for market in design.markets:
        assert market.outside is not None
        common = (parameters.utility * design.layout.is_common) @ market.program_values
        empty = 1 - np.count_nonzero(market.observed >= 0) / market.capacity.sum()
        seats = np.minimum(market.capacity, market.residents)
        worst_taken = np.quantile(np.repeat(common, seats), empty)
        # What the terms that differ between residents add at a typical match.
        matched = np.flatnonzero(market.observed >= 0)
        at_match = market.term_values(matched, market.observed[matched]).mean(axis=1)
        worst_taken += (parameters.utility * (1 - design.layout.is_common)) @ at_match
        origin = (parameters.utility * market.outside.program_values) @ market.resident_values
        terms.append(market.outside.values.T)
        targets.append(worst_taken - origin)
    parameters.outside[:] = np.linalg.lstsq(np.vstack(terms), np.concatenate(targets))[0]
    return values


def _sums(market: Market) -> tuple[Floats, Floats, Floats]:
    """Three sums over a market's matched residents.

    They are of her human-capital terms times her program's terms, of her human-capital terms times
    her peers' mean of them, and of her utility terms less their mean under random matching.
    """
    matched = np.flatnonzero(market.observed >= 0)
    program = market.observed[matched]
    x = market.human_capital[:, matched]
    totals = np.array([np.bincount(program, row, market.programs) for row in x])
    peers = (totals[:, program] - x) / np.maximum(np.bincount(program) - 1, 1)[program]

    own = market.term_values(matched, program)

    def terms(programs: Ints) -> Floats:
        # A pair that is not available has no covariates, so her own match stands in for it.
        values = market.term_values(matched, programs)
        return np.sum(np.where(market.is_available(matched, programs), values, own), axis=1)

    # Rotating the sorted seats pairs each resident with programs from all over the market.
    shifts = np.linspace(0, len(program), 32, endpoint=False).astype(int)
    at_random = np.mean([terms(np.roll(np.sort(program), shift)) for shift in shifts], axis=0)
    return x @ market.program_values[:, program].T, x @ peers.T, np.sum(own, axis=1) - at_random
