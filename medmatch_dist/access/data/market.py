"""One market as the workers hold it, and the changes that counterfactuals make to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.access.data.sample import Role
from medmatch_dist.arrays import Flags, Floats, Ints

ONE_OFFICE = -1


class Variable(NamedTuple):
    """A column of one table, as numbers or as the codes of its labels."""

    role: Role
    column: str
    is_label: bool = False


Expression = Variable | float | tuple[Any, ...]
"""Part of a formula: a variable, a constant, or a tuple of a NumPy function and its operands."""


class Regressor(NamedTuple):
    """What one coefficient multiplies: the product of its factors."""

    name: str
    factors: tuple[Expression, ...]


def variables_of(*expressions: Expression) -> list[Variable]:
    """The distinct variables in some expressions, in order of appearance."""
    found: list[Variable] = []
    for expression in expressions:
        if isinstance(expression, Variable):
            found.append(expression)
        elif isinstance(expression, tuple):
            found += variables_of(*expression[1:])
    return list(dict.fromkeys(found))


def variables_read(regressors: Sequence[Regressor]) -> list[Variable]:
    """The distinct variables in some regressors, in order of appearance."""
    return variables_of(*(factor for regressor in regressors for factor in regressor.factors))


class Supply(NamedTuple):
    """A list of physicians, with their traits, that can be moved from one market to another.

    Attributes:
        location: Positions in `Sample.location_names`.
        offices: For a physician with several offices, her `Market.destination`, which has a meaning
            only in her own market. For one who works only in her `location`, it is `ONE_OFFICE`.
    """

    values: dict[Variable, Floats]
    capacity: Floats
    location: Ints
    offices: Ints

    def take(self, which: Ints | Flags) -> "Supply":
        values = {variable: column[which] for variable, column in self.values.items()}
        return Supply(values, self.capacity[which], self.location[which], self.offices[which])

    @staticmethod
    def joined(parts: "Sequence[Supply]") -> "Supply":
        return Supply(
            {key: np.concatenate([part.values[key] for part in parts]) for key in parts[0].values},
            np.concatenate([part.capacity for part in parts]),
            np.concatenate([part.location for part in parts]),
            np.concatenate([part.offices for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Market:
    """One market. Its matrices have a row for each patient type and a column for each physician.

    Attributes:
        regressors: Those of the patients' utility, and those of the physicians'.
        patients: The number of each type.
        values: Each variable that the formulas read. By its role, the shape is (types,),
            (physicians,), (types, physicians) or, for a distance, (locations, destinations).
        location_values: The variables that describe a location, each with its value in every
            location, or NaN where that is unknown. Someone who is moved takes these values.
        locations: The market's locations, as positions in `Sample.location_names`.
        home, office: Each type's, and each physician's, position in `locations`.
        destination: Each physician's column in the distances. It is her `office`, unless she has
            several. She then has a column of her own, with the distances to the nearest.
        reachable: Whether a patient in a location can go to a destination. It is None without a
            table of distances.
    """

    name: str
    year: str
    regressors: tuple[tuple[Regressor, ...], tuple[Regressor, ...]]
    patients: Floats
    capacity: Floats
    matches: Floats
    available: Flags
    values: Mapping[Variable, Floats]
    location_values: Mapping[Variable, Floats]
    locations: Ints
    home: Ints
    office: Ints
    destination: Ints
    reachable: Flags | None

    def evaluate(self, expression: Expression) -> Floats:
        """An expression's value, shaped to broadcast against (types, physicians).

        It may be undefined in an unavailable pair.
        """
        if isinstance(expression, Variable):
            values = self.values[expression]
            if expression.role == "distance":
                return values[np.ix_(self.home, self.destination)]
            return values[:, None] if expression.role == "patient" else np.atleast_2d(values)
        if not isinstance(expression, tuple):
            return np.full((1, 1), expression)
        with np.errstate(all="ignore"):
            return expression[0](*map(self.evaluate, expression[1:])).astype(float, copy=False)

    def with_values(self, values: Mapping[Variable, Floats]) -> "Market":
        """A copy of the market in which some variables have other values."""
        return replace(self, values={**self.values, **values})

    @property
    def supply(self) -> Supply:
        values = {key: column for key, column in self.values.items() if key.role == "physician"}
        location = (
            self.locations[self.office] if len(self.locations) else np.full(len(self.capacity), -1)
        )
        offices = np.full(len(self.capacity), ONE_OFFICE)
        several = np.flatnonzero(self.destination != self.office)
        offices[several] = self.destination[several]
        return Supply(values, self.capacity, location, offices)

    @property
    def population(self) -> Floats:
        """The number of patients in each of `locations`."""
        return 1.0 * np.bincount(self.home, self.patients, len(self.locations))

    def with_physicians(self, supply: Supply) -> "Market":
        """A copy with these physicians instead of its own. They must be in its locations."""
        assert self.reachable is not None
        office = np.searchsorted(self.locations, supply.location)
        destination = np.where(supply.offices == ONE_OFFICE, office, supply.offices)
        moved = {
            key: by_location[office]
            for key, by_location in self.location_values.items()
            if key.role == "physician"
        }
        return replace(
            self.with_values(supply.values | moved),
            capacity=supply.capacity,
            matches=np.zeros((0, 0)),
            office=office,
            destination=destination,
            available=self.reachable[np.ix_(self.home, destination)],
        )

    def with_choice_set(self, choice_set: "ChoiceSet") -> "Market":
        """A copy in which every patient type has the same physicians at the same distances."""
        shape = len(self.patients), len(choice_set.supply.capacity)
        pair_values = {
            key: np.broadcast_to(row, shape if key.role == "pair" else (1, shape[1]))
            for key, row in choice_set.pairs.items()
        }
        moved = {key: np.full(shape[0], value) for key, value in choice_set.location_values.items()}
        # Every type now lives in one location, and each physician has a location of her own, so
        # the one row of distances serves for all types.
        return replace(
            self.with_values(choice_set.supply.values | pair_values | moved),
            capacity=choice_set.supply.capacity,
            matches=np.zeros((0, 0)),
            home=np.zeros(shape[0], dtype=np.int64),
            office=np.arange(shape[1]),
            destination=np.arange(shape[1]),
            available=np.ones(shape, dtype=bool),
        )


class ChoiceSet(NamedTuple):
    """The physicians whom a patient in one location can choose from.

    Attributes:
        pairs: The pairs' and distances' variables, with one value for each physician.
        location_values: The patients' variables that describe that location.
    """

    supply: Supply
    pairs: Mapping[Variable, Floats]
    location_values: dict[Variable, float]
