"""How much the terms vary between the alternatives that one agent ranks.

Only that variation affects a match. It sets the scale of the search's coordinates, and it shows
which terms cancel or are collinear.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.model.market import Market
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.normal import correlation, root

_OUTSIDE_WEIGHTS = 0.05, 0.5  # the least and the most that the outside option counts for
_VALUES_AT_ONCE = 2**20


class Variation(NamedTuple):
    """Covariances of the terms, averaged over residents.

    Attributes:
        human_capital: Across the residents of a market.
        utility: Across the seats that one resident could take.
        options: Of the utility terms and then the outside option's, across those seats and the
            outside option. It equals `utility` in a model without one.
    """

    human_capital: Floats
    utility: Floats
    options: Floats


def measure_variation(design: Design) -> Variation:
    """Compute the covariances. A term that cancels, or collinear terms, raise `InputError`."""
    residents = sum(market.residents for market in design.markets)
    human_capital = _total(m.human_capital @ m.human_capital.T for m in design.markets)
    means: list[Floats] = []

    def products_in(market: Market) -> Floats:
        squares, at_seats = _utility_products(market)
        means.append(at_seats)
        return squares

    products = _total(map(products_in, design.markets))
    utility = products - _total(at_seats @ at_seats.T for at_seats in means)
    _check("human_capital", design.human_capital, human_capital, human_capital, "residents")
    _check("utility", design.utility, utility, products, "programs with seats")
    options: Floats = utility
    if design.outside:
        options = _with_outside_option(design, utility, means)
    return Variation(human_capital / residents, utility / residents, options / residents)


def _total(matrices: Iterable[Floats]) -> Floats:
    """Add up a matrix for each market, without holding many large ones at once."""
    held: list[Floats] = []
    for matrix in matrices:
        held.append(matrix)
        if len(held) * matrix.size > _VALUES_AT_ONCE:
            held = [np.sum(held, axis=0)]
    return np.sum(held, axis=0)


def _with_outside_option(design: Design, among_seats: Floats, means: Sequence[Floats]) -> Floats:
    """Add the outside option to the covariance, with the weight of the share who take it.

    `means` holds for each market (terms, residents), each term's mean over a resident's seats.
    """
    gaps = []
    for market, at_seats in zip(design.markets, means, strict=True):
        assert market.outside is not None
        at_outside = market.outside.program_values[:, None] * market.resident_values
        gaps.append(np.vstack([at_outside - at_seats, market.outside.values]))
    gap = np.hstack(gaps)
    products, own = gap @ gap.T, slice(len(design.utility), None)
    for name, size in zip(design.outside, np.diag(products[own, own]), strict=True):
        if size == 0:
            raise InputError(f"spec.outside_option: {name} is always zero. Remove the term.")
    _refuse_collinear("outside_option", design.outside, products[own, own], "Among residents")
    share = np.mean(np.concatenate([market.observed < 0 for market in design.markets]))
    share = np.clip(share, *_OUTSIDE_WEIGHTS)
    return (1 - share) * (np.pad(among_seats, (0, len(design.outside))) + share * products)


def _utility_products(market: Market) -> tuple[Floats, Floats]:
    """Return two arrays, from which the covariance of the utility terms follows.

    Let v[t](i, j) be term t for resident i at program j, and E the mean over her seats. The first
    array, (terms, terms), is the sum over i of E[v[t] v[u]]. The second, (terms, residents), is
    E[v[t]].
    """
    if market.pairs or market.available is not None:
        return _products_pair_by_pair(market)
    terms = len(market.program_values)
    seat_shares = market.capacity / market.capacity.sum()
    keys = np.hstack([market.resident_keys, market.program_keys]).astype(np.int64)

    def over_seats(first: int, second: int, program_values: Floats) -> Floats:
        """For each resident, return E[values * whether both terms' keys are the same as hers]."""
        codes = keys[first] * (keys[second].max() + 1) + keys[second]
        if codes.max() > 4 * len(codes):  # renumber sparse codes, to keep `totals` short
            codes = np.unique(codes, return_inverse=True)[1]
        totals = np.bincount(
            codes[market.residents :], seat_shares * program_values, codes.max() + 1
        )
        return totals[codes[: market.residents]]

    a, b = market.resident_values, market.program_values
    means = np.array([a[t] * over_seats(t, t, b[t]) for t in range(terms)])
    if market.layout.has_many_terms:
        return _products_by_place(a, b, seat_shares, keys), means
    products = np.empty((terms, terms))
    for t, u in itertools.combinations_with_replacement(range(terms), 2):
        products[t, u] = products[u, t] = (a[t] * a[u]) @ over_seats(t, u, b[t] * b[u])
    return products, means


def _products_by_place(a: Floats, b: Floats, seat_shares: Floats, keys: Ints) -> Floats:
    """Compute the first of `_utility_products` at once for all terms that have the same keys.

    Within one place, the sum over pairs is a sum over residents times a sum over programs.
    """
    alike: dict[bytes, list[int]] = {}
    for term, row in enumerate(keys):
        alike.setdefault(row.tobytes(), []).append(term)
    products = np.zeros((len(a), len(a)))
    for t, u in itertools.combinations_with_replacement(map(np.array, alike.values()), 2):
        codes = keys[t[0]] * (keys[u[0]].max() + 1) + keys[u[0]]
        of_residents, of_programs = np.split(codes, [a.shape[1]])
        block = np.zeros((len(t), len(u)))
        for place in np.intersect1d(of_residents, of_programs):
            i, j = np.flatnonzero(of_residents == place), np.flatnonzero(of_programs == place)
            over_seats = b[t[:, None], j] * seat_shares[j] @ b[u[:, None], j].T
            block += a[t[:, None], i] @ a[u[:, None], i].T * over_seats
        products[np.ix_(t, u)], products[np.ix_(u, t)] = block, block.T
    return products


def _products_pair_by_pair(market: Market) -> tuple[Floats, Floats]:
    """Compute `_utility_products` from every pair, for a few residents at a time."""
    terms, programs = len(market.program_values), np.arange(market.programs)
    products, means = np.zeros((terms, terms)), []
    pieces = 1 + terms * market.residents * market.programs // _VALUES_AT_ONCE
    for residents in np.array_split(np.arange(market.residents)[:, None], pieces):
        seats = np.tile(market.capacity, (len(residents), 1))
        seats = seats * market.is_available(residents, programs)
        shares = seats / np.maximum(seats.sum(axis=1, keepdims=True), 1)
        values = market.term_values(residents, programs)
        weighted = values * shares
        products += weighted.reshape(terms, -1) @ values.reshape(terms, -1).T
        means.append(weighted.sum(axis=2))
    return products, np.hstack(means)


def _check(key: str, names: list[str], covariance: Floats, scale: Floats, ranked: str) -> None:
    """Refuse a term whose variance is negligible beside its `scale`, and collinear terms.

    `key` is the formula's key in ``[spec]``, and `ranked` names what is ranked, for the message.
    """
    for name, variance, size in zip(names, np.diag(covariance), np.diag(scale), strict=True):
        if variance <= 1e-12 * size:
            raise InputError(
                f"spec.{key}: {name} cancels within a market. It is the same for all of a "
                f"market's {ranked}, so it changes no ranking. Remove the term."
            )
    if names:
        _refuse_collinear(key, names, covariance, "Within markets")


def _refuse_collinear(key: str, names: list[str], covariance: Floats, where: str) -> None:
    collinear = dependent_columns(root(correlation(covariance)), 1e-5)
    if collinear:
        column, others = next(iter(collinear.items()))
        raise InputError(
            f"spec.{key}: collinear terms. {where}, {names[column]} is a linear "
            f"combination of {listing((names[other] for other in others), 10)}. Remove one of them."
        )
