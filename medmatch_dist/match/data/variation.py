"""How much the terms vary between the alternatives that one agent ranks.

Only that variation affects a match. It sets the scale of the search's coordinates, and it shows
which terms cancel or are collinear.
"""

import itertools
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.market import Market
from medmatch_dist.stats.dependence import dependent_columns
from medmatch_dist.stats.normal import correlation, root


class Variation(NamedTuple):
    """Covariances of the terms, averaged over residents.

    Attributes:
        human_capital: Across the residents of a market.
        utility: Across the seats that one resident could take.
    """

    human_capital: Floats
    utility: Floats


def measure_variation(design: Design) -> Variation:
    """Compute the covariances. A term that cancels, or collinear terms, raise `InputError`."""
    residents = sum(market.residents for market in design.markets)
    human_capital = np.sum([m.human_capital @ m.human_capital.T for m in design.markets], axis=0)
    products, means = np.sum([_utility_products(market) for market in design.markets], axis=0)
    utility = products - means
    _check("human_capital", design.human_capital, human_capital, human_capital, "residents")
    _check("utility", design.utility, utility, products, "programs with seats")
    return Variation(human_capital / residents, utility / residents)


def _utility_products(market: Market) -> tuple[Floats, Floats]:
    """Return the two (terms, terms) matrices whose difference is the covariance of utility terms.

    Let v[t](i, j) be term t for resident i at program j, and E the mean over seats. The matrices
    are the sums over i of E[v[t] v[u]] and of E[v[t]] E[v[u]].
    """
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
    products = np.empty((terms, terms))
    for t, u in itertools.combinations_with_replacement(range(terms), 2):
        products[t, u] = products[u, t] = (a[t] * a[u]) @ over_seats(t, u, b[t] * b[u])
    return products, means @ means.T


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
    collinear = dependent_columns(root(correlation(covariance)), 1e-5)
    if collinear:
        column, others = next(iter(collinear.items()))
        raise InputError(
            f"spec.{key}: collinear terms. Within markets, {names[column]} is a linear "
            f"combination of {listing((names[other] for other in others), 10)}. Remove one of them."
        )
