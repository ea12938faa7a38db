"""The terms of a utility in one market, and the sums over pairs that the likelihood needs.

An array of all pairs by all terms would be too large, so none is made. Each term is the product of
a patient's factor, a physician's factor and a pair's factor. Few of the pairs' factors are
distinct, so every sum over pairs takes only a few matrix products.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from medmatch_dist.access.data.market import Expression, Market, Regressor, Variable, variables_of
from medmatch_dist.access.solver.equilibrium import GREATEST_UTILITY
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache

_PATIENT, _PHYSICIAN, _PAIR = range(3)  # whose columns a factor reads


class _Group(NamedTuple):
    """The terms that have the same pair's factor.

    Attributes:
        terms: Their positions among all the terms.
        pair: That factor, as (types, physicians), or None if it is 1.
        patient: Each term's patient's factor, as (types, terms).
        physician: The distinct physicians' factors, one in each column.
        physician_column: Each term's column in `physician`.
    """

    terms: Ints
    pair: Floats | None
    patient: Floats
    physician: Floats
    physician_column: Ints

    def weighted(self, weights: Floats) -> Floats:
        return weights if self.pair is None else weights * self.pair


class Terms:
    """The values of some regressors in every pair of one market.

    Attributes:
        count: The number of regressors.
        undefined: The names of those that have no finite value in some available pair.
        present: The positions of those that are not 0 throughout the market.
    """

    def __init__(self, market: Market, regressors: Sequence[Regressor]) -> None:
        self.count, self._market = len(regressors), market
        self.undefined: list[str] = []
        self._groups: list[_Group] = []
        self._products: dict[tuple[Expression, ...], Floats] = {}
        parts = {k: _by_role(regressors[k]) for k in _in_market(market, tuple(regressors))}
        by_pair_factor: dict[tuple[Expression, ...], list[int]] = {}
        for number, split in parts.items():
            factors = [self._product(part) for part in split]
            if not all(np.isfinite(factor).all() for factor in factors):
                self.undefined.append(regressors[number].name)
            elif all(factor.any() for factor in factors):
                # A term that is 0 throughout, such as another market's effect, is skipped.
                by_pair_factor.setdefault(split[_PAIR], []).append(number)
        rows, columns = market.available.shape
        for pair, terms in by_pair_factor.items():
            distinct = list(dict.fromkeys(parts[k][_PHYSICIAN] for k in terms))
            patient = [
                np.broadcast_to(self._products[parts[k][_PATIENT]], (rows, 1)) for k in terms
            ]
            physician = [np.broadcast_to(self._products[part], (1, columns)) for part in distinct]
            physician_column = np.array([distinct.index(parts[k][_PHYSICIAN]) for k in terms])
            values = self._products[pair] if pair else None
            self._groups.append(
                _Group(
                    np.array(terms),
                    values,
                    np.hstack(patient),
                    np.vstack(physician).T,
                    physician_column,
                )
            )
        self._products.clear()
        self.present = np.array(sorted(itertools.chain(*by_pair_factor.values())), dtype=np.int64)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for group in self._groups for part in group if part is not None)

    def _product(self, factors: tuple[Expression, ...]) -> Floats:
        if factors not in self._products:
            product: Floats = np.ones((1, 1))
            with np.errstate(all="ignore"):
                for factor in factors:
                    product = product * self._market.evaluate(factor)
            if factors and _role(factors[0]) == _PAIR:
                product = np.where(self._market.available, product, 0.0)
            self._products[factors] = product
        return self._products[factors]

    def utility(self, coefficients: Floats) -> Floats:
        """Each pair's utility, as (types, physicians). It is meaningless in an unavailable pair."""
        total = np.zeros(self._market.available.shape)
        for group in self._groups:
            scaled = group.patient * coefficients[group.terms]
            total += group.weighted(scaled @ group.physician[:, group.physician_column].T)
        return total

    def varying_utility(self, coefficients: Floats, axis: int) -> Floats:
        """`utility` with a row of coefficients for each type (`axis` 0) or physician (1)."""
        total = np.zeros(self._market.available.shape)
        for group in self._groups:
            factors = [group.patient, group.physician[:, group.physician_column]]
            factors[axis] = factors[axis] * coefficients[:, group.terms]
            total += group.weighted(factors[0] @ factors[1].T)
        return total

    def odds(self, utility: Floats) -> Floats:
        """The exponential of a utility, and 0 in an unavailable pair."""
        return (
            np.exp(np.clip(utility, -GREATEST_UTILITY, GREATEST_UTILITY)) * self._market.available
        )

    def by_type(self, weights: Floats) -> Floats:
        """The weighted sums of each term over physicians, as (types, terms)."""
        sums = np.zeros((len(weights), self.count))
        for group in self._groups:
            over_physicians = group.weighted(weights) @ group.physician
            sums[:, group.terms] = over_physicians[:, group.physician_column] * group.patient
        return sums

    def by_physician(self, weights: Floats) -> Floats:
        """The weighted sums of each term over types, as (physicians, terms)."""
        sums = np.zeros((weights.shape[1], self.count))
        for group in self._groups:
            over_types = group.weighted(weights).T @ group.patient
            sums[:, group.terms] = over_types * group.physician[:, group.physician_column]
        return sums

    def products(self, weights: Floats) -> Floats:
        """The weighted sum over pairs of the product of any two terms, as (terms, terms)."""
        if len(self.present) == self.count:
            return self.present_products(weights)
        sums = np.zeros((self.count, self.count))
        sums[np.ix_(self.present, self.present)] = self.present_products(weights)
        return sums

    def present_products(self, weights: Floats) -> Floats:
        """The rows and columns of `products` for the terms that are `present`."""
        sums = np.zeros((len(self.present), len(self.present)))
        for left, right in itertools.combinations_with_replacement(self._groups, 2):
            both = right.weighted(left.weighted(weights))
            for column, factor in enumerate(left.physician.T):
                by_factor = both @ (factor[:, None] * right.physician)
                over_physicians = by_factor[:, right.physician_column] * right.patient
                in_column = left.physician_column == column
                block = left.patient[:, in_column].T @ over_physicians
                rows = self.present.searchsorted(left.terms[in_column])
                columns = self.present.searchsorted(right.terms)
                sums[rows[:, None], columns] = block
                sums[columns[:, None], rows] = block.T
        return sums


class Sides(NamedTuple):
    """The terms of both sides' utilities. A parameter vector has the patients' part first."""

    patient: Terms
    physician: Terms

    @classmethod
    def of(cls, market: Market, cache: Cache | None = None) -> "Sides":
        """The market's terms. A `cache` goes by name, so give none with an altered market."""
        if cache is not None:
            return cache.get((market.name, "terms"), lambda: cls.of(market))
        sides = cls(*(Terms(market, regressors) for regressors in market.regressors))
        if undefined := sides.patient.undefined + sides.physician.undefined:
            raise ArithmeticError(f"{undefined[0]} has no finite value in market {market.name!r}.")
        return sides

    @property
    def nbytes(self) -> int:
        return self.patient.nbytes + self.physician.nbytes

    def utilities(self, point: Floats) -> tuple[Floats, Floats]:
        first, second = np.split(point, [self.patient.count])
        return self.patient.utility(first), self.physician.utility(second)

    def odds(self, point: Floats) -> tuple[Floats, Floats]:
        first, second = self.utilities(point)
        return self.patient.odds(first), self.physician.odds(second)


def _in_market(market: Market, regressors: tuple[Regressor, ...]) -> list[int]:
    """The positions of the regressors, less the indicators of levels that this market lacks.

    With an effect for each of a thousand markets, that leaves one in place of a thousand.
    """
    others, indicators = _sorted_by_level(regressors)
    found = list(others)
    for variable, by_code in indicators.items():
        for code in np.unique(market.values[variable]).tolist():
            found += by_code.get(code, [])
    return sorted(found)


@lru_cache(maxsize=32)
def _sorted_by_level(
    regressors: tuple[Regressor, ...],
) -> tuple[list[int], dict[Variable, dict[float, list[int]]]]:
    """The positions of the regressors that are not plain indicators, and of those that are."""
    others: list[int] = []
    indicators: dict[Variable, dict[float, list[int]]] = {}
    for number, regressor in enumerate(regressors):
        match regressor.factors:
            case [(np.equal, Variable(is_label=True) as variable, int() | float() as code)] if (
                _role(variable) != _PAIR
            ):
                indicators.setdefault(variable, {}).setdefault(code, []).append(number)
            case _:
                others.append(number)
    return others, indicators


@lru_cache(maxsize=4096)  # simulations build the same terms for thousands of markets
def _role(factor: Expression) -> int:
    """Whether a factor reads only patients' columns, only physicians', or is a pair's."""
    roles = {variable.role for variable in variables_of(factor)}
    if roles == {"patient"}:
        return _PATIENT
    return _PHYSICIAN if roles == {"physician"} else _PAIR


def _by_role(regressor: Regressor) -> list[tuple[Expression, ...]]:
    return [tuple(f for f in regressor.factors if _role(f) == role) for role in range(3)]
