"""How much each term varies where it matters: between the alternatives that one agent ranks."""

import itertools
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.market import Market
from medmatch_dist.stats.dependence import correlation, dependent_columns, root


class Variation(NamedTuple):
    """Covariances of the terms, averaged over residents.

    Attributes:
        human_capital: Across the residents of a market.
        utility: Across the seats that one resident could take.
    """

    human_capital: Floats
    utility: Floats


def measure_variation(design: Design) -> Variation:
    """The covariances. A term that cancels, or terms that are collinear, raise `InputError`."""
    residents = sum(market.residents for market in design.markets)
    human_capital = np.sum([m.human_capital @ m.human_capital.T for m in design.markets], axis=0)
    products, means = np.sum([_utility_products(market) for market in design.markets], axis=0)
    utility = products - means
    _check("human_capital", design.human_capital, human_capital, human_capital, "residents")
    _check("utility", design.utility, utility, products, "programs with seats")
    return Variation(human_capital / residents, utility / residents)


def _utility_products(market: Market) -> tuple[Floats, Floats]:
    """Summed over residents: the mean over seats of products of terms, and products of means."""
    terms = len(market.program_values)
    seats = market.capacity / market.capacity.sum()
    keys = np.hstack([market.resident_keys, market.program_keys]).astype(np.int64)

    def over_seats(first: int, second: int, program_values: Floats) -> Floats:
        """For each resident, the mean over seats of values, where both terms' keys match hers."""
        codes = keys[first] * (keys[second].max() + 1) + keys[second]
        if codes.max() > 4 * len(codes):
            codes = np.unique(codes, return_inverse=True)[1]
        totals = np.bincount(codes[market.residents :], seats * program_values, codes.max() + 1)
        return totals[codes[: market.residents]]

    a, b = market.resident_values, market.program_values
    means = np.array([a[t] * over_seats(t, t, b[t]) for t in range(terms)])
    products = np.empty((terms, terms))
    for t, u in itertools.combinations_with_replacement(range(terms), 2):
        products[t, u] = products[u, t] = (a[t] * a[u]) @ over_seats(t, u, b[t] * b[u])
    return products, means @ means.T


def _check(key: str, names: list[str], covariance: Floats, scale: Floats, ranked: str) -> None:
    for name, variance, size in zip(names, np.diag(covariance), np.diag(scale), strict=True):
        if variance <= 1e-12 * size:
            raise InputError(
                f"spec.{key}: {name} cancels within a market. It is the same for all of a "
                f"market's {ranked}, so it changes no ranking. Remove the term."
            )
    for column, others in dependent_columns(root(correlation(covariance)), 1e-5).items():
        raise InputError(
            f"spec.{key}: collinear terms. Within markets, {names[column]} is a linear "
            f"combination of {listing((names[other] for other in others), 10)}. Remove one of them."
        )
