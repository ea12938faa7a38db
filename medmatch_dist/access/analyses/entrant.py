"""A new physician, who can be put in any location."""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from medmatch_dist.access.analyses.care import check_movable
from medmatch_dist.access.equilibrium import Unmatched, matches, solve
from medmatch_dist.access.market import Formula, Market, Supply, Variable, variables_of
from medmatch_dist.access.model import Model
from medmatch_dist.access.terms import Sides
from medmatch_dist.access.variables import PAID_BY
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.runtime.pool import Cache
from medmatch_dist.settings import Finite, Positive, Settings


class Entrant(NamedTuple):
    values: dict[Variable, float]
    capacity: float

    def everywhere(self, market: Market) -> Market:
        """The market with one of her in each location, and no other physician."""
        count = len(market.places)
        values = {key: np.full(count, value) for key, value in self.values.items()}
        return market.staffed(Supply(values, np.full(count, self.capacity), market.places))


class Entries:
    """One market's equilibrium at one point, with entrants added in any of its locations."""

    def __init__(self, market: Market, cache: Cache, point: Floats, entrant: Entrant) -> None:
        self._market, self._capacity = market, entrant.capacity
        self.candidates = entrant.everywhere(market)
        self._present = Sides.of(market, cache).odds(point)
        self._new = Sides.of(self.candidates).odds(point)
        self._before = solve(*self._present, market.patients, market.capacity)

    def matches(self, places: list[int]) -> Floats:
        """The entrants are the last columns."""
        a, b = (
            np.hstack([old, new[:, places]])
            for old, new in zip(self._present, self._new, strict=True)
        )
        a, b = np.ascontiguousarray(a), np.ascontiguousarray(b)
        added = np.full(len(places), self._capacity)
        start = Unmatched(self._before.patients, np.append(self._before.places, added))
        capacity = np.append(self._market.capacity, added)
        return matches(a, b, solve(a, b, self._market.patients, capacity, start))


class WithEntrant(Settings):
    physician: dict[str, Finite | str] = Field(default_factory=dict)
    capacity: Positive = 1000.0

    def entrant(
        self, model: Model, markets: list[Market], notes: list[str], also: Formula = 0.0
    ) -> Entrant:
        """What is not given is the mean, or the commonest level. `also` is read besides utility."""
        check_movable(model, markets, "Entry")
        variables, paid = model.variables, model.sections.columns.payment_model
        wanted = [
            key for key in [*markets[0].values, *variables_of(also)] if key.role == "physician"
        ]
        names = {key: paid if key == PAID_BY else key.column for key in dict.fromkeys(wanted)}
        free = {name for key, name in names.items() if key not in markets[0].local}
        for name in sorted(self.physician.keys() - free):
            hint = suggest(name, free) if free else "Remove it."
            raise InputError(f"analysis.physician: {name!r} is no trait in the model. {hint}")
        chosen = {market.name for market in markets}
        rows = np.concatenate([r.physician_rows for r in model.sample.rosters if r.name in chosen])
        values, taken = {}, {}
        for key, name in names.items():
            seen, given = variables.values(key)[rows], self.physician.get(name)
            if given is not None:
                values[key] = _given(model, key, name, given)
            elif key.is_label:
                values[key] = float(np.bincount(seen.astype(np.int64)).argmax())
                taken[name] = variables.label(values[key])
            else:
                values[key] = float(seen.mean())
                taken[name] = f"{values[key]:.3g}"
        if usual := [f"{name} {value}" for name, value in taken.items() if name in free]:
            notes.append(f"The new physician has the usual {listing(usual, 30)}.")
        return Entrant(values, self.capacity)


def _given(model: Model, key: Variable, name: str, value: float | str) -> float:
    if not key.is_label:
        if isinstance(value, str):
            raise InputError(f"analysis.physician: {name} is {value!r}. Give a number.")
        return value
    label, known = as_label(value), set(model.variables.labels(key))
    if label not in known:
        hint = suggest(label, sorted(known))
        raise InputError(f"analysis.physician: nobody has {name} {label!r}. {hint}")
    return model.variables.code(label)
