"""A new physician, who can be put in any location."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from pydantic import Field

from medmatch_dist.access.analyses.shared.care import check_movable
from medmatch_dist.access.analyses.shared.supply import markets_of_year
from medmatch_dist.access.data.market import (
    ONE_OFFICE,
    Expression,
    Market,
    Supply,
    Variable,
    variables_of,
)
from medmatch_dist.access.data.variables import PAID_BY
from medmatch_dist.access.likelihood.terms import Sides
from medmatch_dist.access.model import Model
from medmatch_dist.access.solver.equilibrium import Unmatched, matches, solve
from medmatch_dist.access.warning_kinds import in_analyses as kinds
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.settings import Finite, Positive, Settings
from medmatch_dist.workflow.analysis import Findings

_EQUALITIES = np.equal, np.not_equal
_COMPARISONS = *_EQUALITIES, np.less, np.less_equal, np.greater, np.greater_equal


class Entrant(NamedTuple):
    """A new physician's traits and capacity."""

    values: dict[Variable, float]
    capacity: float

    def in_every_location(self, market: Market) -> Market:
        """The market with a copy of her in each location, and no other physician."""
        count = len(market.locations)
        values = {key: np.full(count, value) for key, value in self.values.items()}
        capacity, offices = np.full(count, self.capacity), np.full(count, ONE_OFFICE)
        return market.with_physicians(Supply(values, capacity, market.locations, offices))


class MarketWithEntrants:
    """One market at given parameters, to which entrants can be added in any of its locations."""

    def __init__(self, market: Market, cache: Cache, point: Floats, entrant: Entrant) -> None:
        self._market, self._capacity = market, entrant.capacity
        self.candidates = entrant.in_every_location(market)
        self._present = Sides.of(market, cache).odds(point)
        self._new = Sides.of(self.candidates).odds(point)
        self._before = solve(*self._present, market.patients, market.capacity)

    def matches(self, locations: list[int]) -> Floats:
        """The equilibrium's matches with an entrant in each of `locations`, as the last columns."""
        a, b = (
            np.hstack([old, new[:, locations]])
            for old, new in zip(self._present, self._new, strict=True)
        )
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        added = np.full(len(locations), self._capacity)
        start = Unmatched(self._before.patients, np.append(self._before.places, added))
        capacity = np.append(self._market.capacity, added)
        return matches(a, b, solve(a, b, self._market.patients, capacity, start))


class WithTraits(Settings):
    """The key of an analysis that imagines a new physician."""

    physician: dict[str, Finite | str] = Field(
        default_factory=dict,
        description="The imagined physician's traits, as in `{ female_doctor = 1 }`. For any other "
        "trait she has the mean over that year's physicians. For a category, or a number that "
        "a term tests as in `I(female_doctor == 1)`, she has the commonest value.",
    )

    def traits(
        self, model: Model, markets: list[Market], findings: Findings, revenue: Expression = 0.0
    ) -> dict[str, dict[Variable, float]]:
        """For each year, her value of each trait that the utilities and `revenue` read.

        A trait that is not given is the mean, or the commonest level, among all the physicians of
        that year, whichever markets were asked for.
        """
        paid = model.sections.columns.payment_model
        wanted = [
            key for key in [*markets[0].values, *variables_of(revenue)] if key.role == "physician"
        ]
        names = {key: paid if key == PAID_BY else key.column for key in dict.fromkeys(wanted)}
        settable = {name for key, name in names.items() if key not in markets[0].location_values}
        if unknown := self.physician.keys() - settable:
            name = min(unknown)
            hint = suggest(name, settable) if settable else "Remove it."
            raise InputError(f"analysis.physician: {name!r} is no trait in the model. {hint}")
        discrete, by_year = _discrete_traits(model, names), {}
        given = {
            key: _given_value(model, key, name, self.physician[name])
            for key, name in names.items()
            if name in self.physician
        }
        for key, value in given.items():
            seen = np.unique(_traits(model, key))
            if names[key] in discrete and not key.is_label and len(seen) == 2 and value not in seen:
                findings.warnings.append(
                    kinds.NOT_A_SHARE(column=names[key], value=value, low=seen[0], high=seen[1])
                )
        for year in dict.fromkeys(market.year for market in markets):
            capacity = np.concatenate([market.capacity for market in markets_of_year(model, year)])
            values, usual = dict(given), {}
            for key, name in names.items():
                if key not in given:
                    seen = _traits(model, key, year)
                    value = _commonest(seen, capacity) if name in discrete else float(seen.mean())
                    values[key] = value
                    number = 0.0 if abs(value) < 1e-12 * np.abs(seen).max() else value
                    usual[name] = model.variables.label(value) if key.is_label else f"{number:.3g}"
            if shown := [f"{name} {value}" for name, value in usual.items() if name in settable]:
                of_year = f" of {year}" if year else ""
                findings.notes.append(
                    f"The new physician{of_year} has the usual {listing(shown, 30)}."
                )
            by_year[year] = values
        return by_year


class WithEntrant(WithTraits):
    """The keys of an analysis that adds a new physician to a market."""

    capacity: Positive = Field(
        default=1000.0, description="The most patients whom a new physician can take."
    )

    def entrants(
        self, model: Model, markets: list[Market], findings: Findings, revenue: Expression = 0.0
    ) -> dict[str, Entrant]:
        """The new physician of each year, with her `traits`."""
        check_movable(markets, "Entry")
        traits = self.traits(model, markets, findings, revenue)
        return {year: Entrant(values, self.capacity) for year, values in traits.items()}


def _traits(model: Model, key: Variable, year: str | None = None) -> Floats:
    """A variable's values among one year's physicians, or among all.

    They come from the markets where possible, as only those hold the final tastes for revenue.
    """
    parts = []
    for layout in model.sample.layouts:
        if year in (None, layout.year):
            held = model.markets[layout.name].values
            parts.append((held if key in held else model.values_in(layout, [key]))[key])
    return np.concatenate(parts)


def _commonest(values: Floats, capacity: Floats) -> float:
    """The commonest value. A tie goes to the value whose physicians have the most capacity."""
    levels, codes, counts = np.unique(values, return_inverse=True, return_counts=True)
    return float(levels[np.lexsort([np.bincount(codes, capacity), counts])[-1]])


def _discrete_traits(model: Model, names: dict[Variable, str]) -> set[str]:
    """The traits whose mean would describe nobody: a mean of 0.3 is not ``female == 1``.

    They are the categories, the numbers that a term tests for equality, and the numbers with two
    values that a term compares in any way.
    """
    sides = next(iter(model.markets.values())).regressors
    found = {name for key, name in names.items() if key.is_label}
    for factor in (factor for side in sides for term in side for factor in term.factors):
        for operator, *operands in _comparisons(factor):
            for key in names.keys() & set(variables_of(*operands)):
                if operator in _EQUALITIES or len(np.unique(_traits(model, key))) == 2:
                    found.add(names[key])
    return found


def _comparisons(expression: Expression) -> Iterator[tuple[Any, ...]]:
    if isinstance(expression, tuple) and not isinstance(expression, Variable):
        if expression[0] in _COMPARISONS:
            yield expression
        for operand in expression[1:]:
            yield from _comparisons(operand)


def _given_value(model: Model, key: Variable, name: str, value: float | str) -> float:
    """Check a trait that the user gave, and return it as a number or as its label's code."""
    if not key.is_label:
        if isinstance(value, str):
            raise InputError(f"analysis.physician: {name} is {value!r}. Give a number.")
        return value
    label, known = as_label(value), set(model.variables.labels(key))
    if label not in known:
        hint = suggest(label, sorted(known))
        raise InputError(f"analysis.physician: nobody has {name} {label!r}. {hint}")
    return model.variables.code(label)
