"""One market as the workers hold it, and the changes that counterfactuals make to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.access.data.sample import Role
from medmatch_dist.arrays import Flags, Floats, Ints


class Variable(NamedTuple):
    """A column of one table, as numbers or as the codes of its labels."""

    role: Role
    column: str
    is_label: bool = False


Formula = Variable | float | tuple[Any, ...]
"""A variable, a constant, or a ufunc followed by its operands."""


class Regressor(NamedTuple):
    """What one coefficient multiplies: the product of its factors."""

    name: str
    factors: tuple[Formula, ...]


def variables_of(*formulas: Formula) -> list[Variable]:
    found: list[Variable] = []
    for formula in formulas:
        if isinstance(formula, Variable):
            found.append(formula)
        elif isinstance(formula, tuple):
            found += variables_of(*formula[1:])
    return list(dict.fromkeys(found))


def reads(regressors: Sequence[Regressor]) -> list[Variable]:
    return variables_of(*(factor for regressor in regressors for factor in regressor.factors))


class Supply(NamedTuple):
    """Some physicians, apart from any market. `location` holds the sample's codes."""

    values: dict[Variable, Floats]
    capacity: Floats
    location: Ints

    def take(self, which: Ints | Flags) -> "Supply":
        values = {variable: column[which] for variable, column in self.values.items()}
        return Supply(values, self.capacity[which], self.location[which])

    @staticmethod
    def joined(parts: "Sequence[Supply]") -> "Supply":
        return Supply(
            {key: np.concatenate([part.values[key] for part in parts]) for key in parts[0].values},
            np.concatenate([part.capacity for part in parts]),
            np.concatenate([part.location for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Market:
    """Matrices have a row for each patient type and a column for each physician.

    Attributes:
        regressors: Of patients' utility, and of physicians'.
        values: By role: (types,), (physicians,), a matrix, or (places, places).
        local: For the variables that describe a location, (places,), and NaN where unknown.
        linked: (places, places), whether a patient of one can go to the other.
    """

    name: str
    year: str
    regressors: tuple[tuple[Regressor, ...], tuple[Regressor, ...]]
    patients: Floats
    capacity: Floats
    matches: Floats
    available: Flags
    values: Mapping[Variable, Floats]
    local: Mapping[Variable, Floats]
    places: Ints
    home: Ints
    office: Ints
    linked: Flags | None

    def evaluate(self, formula: Formula) -> Floats:
        """Shaped to broadcast against a matrix. It may be undefined in an unavailable pair."""
        if isinstance(formula, Variable):
            values = self.values[formula]
            if formula.role == "distance":
                return values[np.ix_(self.home, self.office)]
            return values[:, None] if formula.role == "patient" else np.atleast_2d(values)
        if not isinstance(formula, tuple):
            return np.full((1, 1), formula)
        with np.errstate(all="ignore"):
            return formula[0](*map(self.evaluate, formula[1:])).astype(float, copy=False)

    def changed(self, values: Mapping[Variable, Floats]) -> "Market":
        return replace(self, values={**self.values, **values})

    @property
    def supply(self) -> Supply:
        values = {key: column for key, column in self.values.items() if key.role == "physician"}
        location = self.places[self.office] if len(self.places) else np.full(len(self.capacity), -1)
        return Supply(values, self.capacity, location)

    @property
    def population(self) -> Floats:
        """(places,)."""
        return 1.0 * np.bincount(self.home, self.patients, len(self.places))

    def staffed(self, supply: Supply) -> "Market":
        """With those physicians, all in its own locations, in place of its own."""
        assert self.linked is not None
        office = np.searchsorted(self.places, supply.location)
        moved = {key: at[office] for key, at in self.local.items() if key.role == "physician"}
        return replace(
            self.changed(supply.values | moved),
            capacity=supply.capacity,
            matches=np.zeros((0, 0)),
            office=office,
            available=self.linked[np.ix_(self.home, office)],
        )

    def offered(self, choices: "Choices") -> "Market":
        """With every patient type facing the same physicians, at the same distances."""
        shape = len(self.patients), len(choices.supply.capacity)
        shared = {
            key: np.broadcast_to(row, shape if key.role == "pair" else (1, shape[1]))
            for key, row in choices.pairs.items()
        }
        moved = {key: np.full(shape[0], value) for key, value in choices.place.items()}
        return replace(
            self.changed(choices.supply.values | shared | moved),
            capacity=choices.supply.capacity,
            matches=np.zeros((0, 0)),
            home=np.zeros(shape[0], dtype=np.int64),
            office=np.arange(shape[1]),
            available=np.ones(shape, dtype=bool),
        )


class Choices(NamedTuple):
    """Physicians, each with the values of its pair, and what describes the patients' location."""

    supply: Supply
    pairs: Mapping[Variable, Floats]
    place: dict[Variable, float]
