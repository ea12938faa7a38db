"""The definitions of full access (section 8.1 and appendix E)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from medmatch_dist.access.analyses.shared.base import OnMarkets
from medmatch_dist.access.analyses.shared.care import care_without_waiting, check_movable
from medmatch_dist.access.analyses.shared.jackknife import simulation_means
from medmatch_dist.access.analyses.shared.supply import Workforce, same_year, workforce
from medmatch_dist.access.data.market import Choices, Market, Variable, reads
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.data.roles import market_names
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.streams import stream
from medmatch_dist.settings import Positive

Definition = Literal["reference", "nearby", "supply", "no_waiting"]


class FullAccess(NamedTuple):
    """One definition, for one market."""

    definition: Definition
    choices: Choices | None = None
    workforce: Workforce | None = None
    nearby: int = 0

    def care(self, market: Market, point: Floats, draw: int) -> Floats:
        """(rows, 2, types): patients with a physician, and their surplus.

        There is one row, or those of `simulation_means` if physicians are drawn at random.
        """
        choices, force = self.choices, self.workforce
        if choices is None:
            if force is None:
                return care_without_waiting(market, point)[None]
            return force.care("additions", market, point, draw)
        if force is None:
            return care_without_waiting(market.offered(choices), point)[None]
        rng, found = stream(force.seed, "nearby", force.year, draw), []
        for _ in range(force.simulations):
            supply = force.supply.take(rng.integers(len(force.supply.capacity), size=self.nearby))
            local = {key: at[:1] for key, at in market.local.items() if key.role == "physician"}
            values = supply.values | {key: np.repeat(at, self.nearby) for key, at in local.items()}
            offered = market.offered(choices._replace(supply=supply._replace(values=values)))
            found.append(care_without_waiting(offered, point))
        return simulation_means(found, draw)


class AgainstFullAccess(OnMarkets):
    """An analysis that needs a definition of full access."""

    reference: str | int | None = None
    nearby: int = Field(default=10, ge=1, le=10_000)
    patients_per_physician: Positive = 1000.0
    simulations: int = Field(default=10, ge=1)

    def workforces(self, model: Model, markets: Sequence[Market]) -> dict[str, Workforce]:
        """By year."""
        settings = self.patients_per_physician, self.simulations, model.seed
        return {y: workforce(same_year(model, y), *settings) for y in {m.year for m in markets}}

    def full_access(
        self, definition: Definition, model: Model, markets: list[Market], notes: list[str]
    ) -> dict[str, FullAccess]:
        """By market."""
        if definition == "no_waiting":
            return {market.name: FullAccess(definition) for market in markets}
        if definition == "reference":
            place = self._reference(model, markets, notes)
            return {m.name: FullAccess(definition, _choices_at(model, m, place)) for m in markets}
        forces = self.workforces(model, markets)
        if definition == "supply":
            check_movable(model, markets, "Full access by supply")
            if missed := sum(force.never_staffed(markets) for force in forces.values()):
                notes.append(
                    f"Under full access by supply, {missed} of the locations are so small that no "
                    "simulation gives them a physician. Their access loss and its simulation "
                    "error are understated. Raise analysis.simulations."
                )
            return {m.name: FullAccess(definition, workforce=forces[m.year]) for m in markets}
        zeros = {key: np.zeros(self.nearby) for key in _distances(model, markets[0])}
        notes.append(f"Nearby physicians have {listing(key.column for key in zeros)} of 0.")
        full = {}
        for market in markets:
            choices = Choices(market.supply, zeros, {})
            full[market.name] = FullAccess(definition, choices, forces[market.year], self.nearby)
        trial = full[markets[0].name]
        trial.care(markets[0], np.zeros(len(model.parameter_names)), 0)
        return full

    def _reference(self, model: Model, markets: list[Market], notes: list[str]) -> int:
        """The location's code."""
        names = list(model.sample.locations)
        if not names:
            raise InputError(
                "Full access at a reference location needs a location column for patients and "
                'physicians. Add it, or choose "nearby" or "no_waiting".'
            )
        if self.reference is not None:
            return names.index(
                market_names([self.reference], names, "analysis.reference", "location")[0]
            )
        people = np.zeros(len(names))
        for market in model.markets.values():
            people[market.places] += market.population
        notes.append(f"The reference is the most populous location, {names[people.argmax()]!r}.")
        return int(people.argmax())


class OneDefinition(AgainstFullAccess):
    definition: Definition | None = None

    def the_full_access(
        self, model: Model, markets: list[Market], notes: list[str]
    ) -> dict[str, FullAccess]:
        definition = self.definition or usual_definition(model)
        notes.append(f"Full access is defined as {definition!r}.")
        return self.full_access(definition, model, markets, notes)


def usual_definition(model: Model) -> Definition:
    return "reference" if len(model.sample.locations) else "no_waiting"


def _pair_variables(market: Market) -> list[Variable]:
    return [key for key in reads(market.regressors[0]) if key.role in ("pair", "distance")]


def _distances(model: Model, market: Market) -> list[Variable]:
    """Those in patients' utility. A pair's other variables have no value for a new physician."""
    named = {model.variables.find(name, "spec.distance") for name in model.sections.spec.distance}
    found = _pair_variables(market)
    for key in reads(market.regressors[0]):
        if key.role == "physician" and key.column in model.sections.spec.place:
            raise InputError(
                f"Full access by nearby physicians has no value for their {key.column!r}. Use the "
                "patient's own, or another definition."
            )
    if other := [key.column for key in found if key not in named]:
        raise InputError(
            f"Full access by nearby physicians has no value for {listing(other)}. If 0 is the "
            "value next door, list it in spec.distance."
        )
    return found


def _choices_at(model: Model, market: Market, place: int) -> Choices:
    """What the patients of that location can choose from, in the market's year."""
    name = model.sample.locations[place]
    hosts = [m for m in same_year(model, market.year) if place in m.places[m.home]]
    hosts = [market] if market in hosts else hosts
    if len(hosts) != 1:
        raise InputError(
            f"The reference {name!r} has patients in {len(hosts)} markets of the same year as "
            f"{market.name!r}, and must be in one. Give a year column, or another reference."
        )
    (host,) = hosts
    types = np.flatnonzero(host.places[host.home] == place)
    reachable = np.flatnonzero(host.available[types].any(axis=0))
    if not len(reachable):
        raise InputError(f"The reference {name!r} has no physician in reach. Choose another.")
    pairs = {}
    for key in _pair_variables(host):
        values = np.where(host.available, host.evaluate(key), np.nan)[types][:, reachable]
        pairs[key] = np.nanmax(values, axis=0)
        if (np.nanmin(values, axis=0) != pairs[key]).any():
            raise InputError(
                f"{key.column!r} differs among the patients of {name!r}, so others would have no "
                "value there. Write it with patients' and physicians' columns, or choose "
                '"no_waiting".'
            )
    place_values = {
        key: float(at[host.home[types[0]]])
        for key, at in host.local.items()
        if key.role == "patient"
    }
    return Choices(host.supply.take(reachable), pairs, place_values)
