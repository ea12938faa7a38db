"""One side's regressors in one market, without an array of pairs by terms.

Each is a patient's factor times a physician's times a pair's. Few pair factors are distinct, so
every sum over pairs is a few matrix products.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.access.data.market import Formula, Market, Regressor, variables_of
from medmatch_dist.access.solver.equilibrium import GREATEST_UTILITY
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.runtime.pool import Cache


class _Group(NamedTuple):
    """The terms that share a pair factor. `of` maps each to a column of `physician`."""

    terms: Ints
    pair: Floats | None
    patient: Floats
    physician: Floats
    of: Ints

    def weighted(self, weights: Floats) -> Floats:
        return weights if self.pair is None else weights * self.pair


class Terms:
    """Attributes: `undefined` names the regressors with no finite value in an available pair."""

    def __init__(self, market: Market, regressors: Sequence[Regressor]) -> None:
        self.count, self._market = len(regressors), market
        self.undefined: list[str] = []
        self._groups: list[_Group] = []
        self._known: dict[tuple[Formula, ...], Floats] = {}
        parts = [_by_role(regressor) for regressor in regressors]
        shared: dict[tuple[Formula, ...], list[int]] = {}
        for number, split in enumerate(parts):
            factors = [self._product(part) for part in split]
            if not all(np.isfinite(factor).all() for factor in factors):
                self.undefined.append(regressors[number].name)
            elif all(factor.any() for factor in factors):  # another market's effect costs nothing
                shared.setdefault(split[2], []).append(number)
        rows, columns = market.available.shape
        for pair, terms in shared.items():
            distinct = list(dict.fromkeys(parts[k][1] for k in terms))
            patient = [np.broadcast_to(self._known[parts[k][0]], (rows, 1)) for k in terms]
            physician = [np.broadcast_to(self._known[part], (1, columns)) for part in distinct]
            of = np.array([distinct.index(parts[k][1]) for k in terms])
            values = self._known[pair] if pair else None
            self._groups.append(
                _Group(np.array(terms), values, np.hstack(patient), np.vstack(physician).T, of)
            )
        self._known.clear()

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for group in self._groups for part in group if part is not None)

    def _product(self, factors: tuple[Formula, ...]) -> Floats:
        if factors not in self._known:
            product: Floats = np.ones((1, 1))
            with np.errstate(all="ignore"):
                for factor in factors:
                    product = product * self._market.evaluate(factor)
            if factors and _role(factors[0]) == 2:
                product = np.where(self._market.available, product, 0.0)
            self._known[factors] = product
        return self._known[factors]

    def utility(self, coefficients: Floats) -> Floats:
        """(types, physicians). It means nothing in an unavailable pair."""
        total = np.zeros(self._market.available.shape)
        for group in self._groups:
            scaled = group.patient * coefficients[group.terms]
            total += group.weighted(scaled @ group.physician[:, group.of].T)
        return total

    def varying_utility(self, coefficients: Floats, axis: int) -> Floats:
        """`utility` with a row of coefficients for each type (`axis` 0) or physician (1)."""
        total = np.zeros(self._market.available.shape)
        for group in self._groups:
            factors = [group.patient, group.physician[:, group.of]]
            factors[axis] = factors[axis] * coefficients[:, group.terms]
            total += group.weighted(factors[0] @ factors[1].T)
        return total

    def odds(self, utility: Floats) -> Floats:
        return (
            np.exp(np.clip(utility, -GREATEST_UTILITY, GREATEST_UTILITY)) * self._market.available
        )

    def by_type(self, weights: Floats) -> Floats:
        """(types, terms): weighted sums over physicians."""
        sums = np.zeros((len(weights), self.count))
        for group in self._groups:
            across = group.weighted(weights) @ group.physician
            sums[:, group.terms] = across[:, group.of] * group.patient
        return sums

    def by_physician(self, weights: Floats) -> Floats:
        """(physicians, terms): weighted sums over types."""
        sums = np.zeros((weights.shape[1], self.count))
        for group in self._groups:
            down = group.weighted(weights).T @ group.patient
            sums[:, group.terms] = down * group.physician[:, group.of]
        return sums

    def products(self, weights: Floats) -> Floats:
        """(terms, terms): weighted sums over pairs of the terms' products."""
        sums = np.zeros((self.count, self.count))
        for one, two in itertools.combinations_with_replacement(self._groups, 2):
            both = two.weighted(one.weighted(weights))
            for column, factor in enumerate(one.physician.T):
                across = (both @ (factor[:, None] * two.physician))[:, two.of] * two.patient
                mine = one.of == column
                block = one.patient[:, mine].T @ across
                sums[np.ix_(one.terms[mine], two.terms)] = block
                sums[np.ix_(two.terms, one.terms[mine])] = block.T
        return sums


class Sides(NamedTuple):
    patient: Terms
    physician: Terms

    @classmethod
    def of(cls, market: Market, cache: Cache | None = None) -> "Sides":
        """Give a `cache` only with the market as the workers hold it."""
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


def _role(factor: Formula) -> int:
    """0 for a patient's factor, 1 for a physician's, and 2 for a pair's."""
    roles = {variable.role for variable in variables_of(factor)}
    return 0 if roles == {"patient"} else 1 if roles == {"physician"} else 2


def _by_role(regressor: Regressor) -> list[tuple[Formula, ...]]:
    return [tuple(f for f in regressor.factors if _role(f) == role) for role in range(3)]
