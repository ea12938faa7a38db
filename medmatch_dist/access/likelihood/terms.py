"""The terms of a utility in one market, and the sums over pairs that the likelihood needs.

Each term is held as the product of a patient's factor, a physician's factor and a pair's factor.
"""

import copy
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from medmatch_dist.access.data.market import Expression, Market, Regressor, Variable, variables_of
from medmatch_dist.access.likelihood import odds_kernel, terms_kernel
from medmatch_dist.access.likelihood.terms_kernel import NO_PAIR, Factors
from medmatch_dist.access.solver.equilibrium import GREATEST_UTILITY
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache

_PATIENT, _PHYSICIAN, _PAIR = range(3)  # whose columns a factor reads
_Part = tuple[Expression, ...]  # the factors of one term that have the same role


class Terms:
    """The values of some regressors in every pair of one market.

    Attributes:
        count: The number of regressors.
        undefined: The names of those that have no finite value in some available pair.
        present: The positions of those that are not 0 throughout the market.
    """

    def __init__(self, market: Market, regressors: Sequence[Regressor]) -> None:
        self.count, self._market = len(regressors), market
        parts = {k: _by_role(regressors[k]) for k in _in_market(market, tuple(regressors))}
        distinct = dict.fromkeys(part for split in parts.values() for part in split)
        values = {part: self._product(part) for part in distinct}
        not_finite = {part for part in values if not np.isfinite(values[part]).all()}
        self.undefined = [regressors[k].name for k in parts if not_finite.intersection(parts[k])]
        # A term that is 0 throughout, such as another market's effect, is skipped.
        skipped = not_finite | {part for part in values if not values[part].any()}
        kept = {k: split for k, split in parts.items() if skipped.isdisjoint(split)}
        self.present = np.array(list(kept), dtype=np.int64)
        self._factors = _arranged(list(kept.values()), values, *market.available.shape)

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self._factors)

    def _product(self, factors: _Part) -> Floats:
        if not factors:
            return np.ones((1, 1))
        with np.errstate(all="ignore"):
            product = reduce(np.multiply, map(self._market.evaluate, factors))
        is_pair = _role(factors[0]) == _PAIR
        return np.where(self._market.available, product, 0.0) if is_pair else product

    def absolute(self) -> "Terms":
        """The absolute values of these terms."""
        terms, (patient, physician, pairs, *positions) = copy.copy(self), self._factors
        terms._factors = Factors(np.abs(patient), np.abs(physician), np.abs(pairs), *positions)
        return terms

    def utility(self, coefficients: Floats) -> Floats:
        """Each pair's utility, as (types, physicians). It is meaningless in an unavailable pair."""
        return terms_kernel.utility(*self._factors, _plain(coefficients[self.present]))

    def varying_utility(self, coefficients: Floats, axis: int) -> Floats:
        """`utility` with a row of coefficients for each type (`axis` 0) or physician (1)."""
        patient, physician, pairs, profile, pair_of = self._factors
        own = coefficients[:, self.present]
        if axis == 0:
            patient = _plain(patient * own)
        else:  # each term now has a profile of its own
            physician, pair_of = _plain(physician[profile] * own.T), pair_of[profile]
            profile = np.arange(len(profile))
        ones = np.ones(len(profile))
        return terms_kernel.utility(patient, physician, pairs, profile, pair_of, ones)

    def add_values(self, total: Floats, weights: Floats, types: Ints) -> None:
        """Add the weighted terms of some types to `total`, (terms, types, physicians)."""
        patient, physician, pairs, profile, pair_of = self._factors
        for number, of_pair in enumerate(pair_of):
            shared = weights * physician[number]
            if of_pair != NO_PAIR:
                shared *= pairs[of_pair, types]
            for term in np.flatnonzero(profile == number):
                total[self.present[term]] += patient[types, term, None] * shared

    def odds(self, utility: Floats, in_place: bool = False) -> Floats:
        """The exponential of a utility, and 0 in an unavailable pair."""
        odds = _plain(utility) if in_place else np.array(utility, np.float64, order="C")
        available = np.require(self._market.available, bool, ["C_CONTIGUOUS", "WRITEABLE"])
        odds_kernel.odds(odds.ravel(), available.ravel(), float(GREATEST_UTILITY))
        return odds

    def odds_and_utility_in(self, cells: Ints, coefficients: Floats) -> tuple[Floats, Floats]:
        """Every pair's odds, and the utility at some flat positions."""
        utility = self.utility(coefficients)
        in_cells = utility.take(cells)
        return self.odds(utility, in_place=True), in_cells

    def by_type(self, weights: Floats) -> Floats:
        """The weighted sums of each term over physicians, as (types, terms)."""
        return self._of_all_terms(terms_kernel.by_type(*self._factors, _plain(weights)))

    def by_physician(self, weights: Floats) -> Floats:
        """The weighted sums of each term over types, as (physicians, terms)."""
        return self._of_all_terms(terms_kernel.by_physician(*self._factors, _plain(weights)).T)

    def totals(self, weights: Floats) -> Floats:
        """The weighted sum of each term over all pairs."""
        sums = terms_kernel.by_type(*self._factors, _plain(weights))
        return self._of_all_terms(np.ones((1, len(sums))) @ sums)[0]

    def _of_all_terms(self, of_present: Floats) -> Floats:
        if len(self.present) == self.count:
            return of_present
        sums = np.zeros((len(of_present), self.count))
        sums[:, self.present] = of_present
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
        if not len(self.present):
            return np.zeros((0, 0))
        return terms_kernel.products(*self._factors, _plain(weights))


def _plain(values: Floats) -> Floats:
    """An array of the one kind that the kernels are compiled for, so that they round alike."""
    return np.require(values, np.float64, ["C_CONTIGUOUS", "WRITEABLE"])


def _arranged(
    terms: list[list[_Part]], values: dict[_Part, Floats], rows: int, columns: int
) -> Factors:
    """The `values` of the terms' parts, with each distinct profile and pair's factor held once."""
    pair_numbers: dict[_Part, int] = {}
    profiles: dict[tuple[_Part, _Part], int] = {}
    patient, profile = np.empty((rows, len(terms))), np.empty(len(terms), dtype=np.int64)
    for t, (of_patient, of_physician, of_pair) in enumerate(terms):
        patient[:, t] = values[of_patient][:, 0]
        profile[t] = profiles.setdefault((of_physician, of_pair), len(profiles))
    physician, pair_of = np.empty((len(profiles), columns)), np.full(len(profiles), NO_PAIR)
    for k, (of_physician, of_pair) in enumerate(profiles):
        physician[k] = values[of_physician][0]
        if of_pair:
            pair_of[k] = pair_numbers.setdefault(of_pair, len(pair_numbers))
    pairs = np.empty((len(pair_numbers), rows, columns))
    for g, of_pair in enumerate(pair_numbers):
        pairs[g] = values[of_pair]
    return Factors(patient, physician, pairs, profile, pair_of)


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

    def coefficients(self, point: Floats) -> tuple[Floats, Floats]:
        return point[: self.patient.count], point[self.patient.count :]

    def utilities(self, point: Floats) -> tuple[Floats, Floats]:
        first, second = self.coefficients(point)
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


def _by_role(regressor: Regressor) -> list[_Part]:
    return [tuple(f for f in regressor.factors if _role(f) == role) for role in range(3)]
