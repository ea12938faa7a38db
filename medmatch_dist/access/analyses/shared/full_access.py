"""The definitions of full access (section 8.1 and appendix E)."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.access.analyses.shared.base import OnMarkets
from medmatch_dist.access.analyses.shared.care import care_without_waiting, check_movable
from medmatch_dist.access.analyses.shared.jackknife import simulation_means
from medmatch_dist.access.analyses.shared.supply import Workforce, build_workforce, markets_of_year
from medmatch_dist.access.data.market import ChoiceSet, Market, Variable, variables_read
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Floats
from medmatch_dist.data.roles import market_names
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.streams import stream
from medmatch_dist.settings import Positive

Definition = Literal["reference", "nearby", "supply", "no_waiting"]


class FullAccess(NamedTuple):
    """One definition of full access, with what it needs to be computed in one market.

    Attributes:
        choice_set: The physicians that every patient is given, under "reference" and "nearby".
        workforce: The physicians to draw from, under "nearby" and "supply".
        nearby: How many are drawn under "nearby".
    """

    definition: Definition
    choice_set: ChoiceSet | None = None
    workforce: Workforce | None = None
    nearby: int = 0

    def care(self, market: Market, point: Floats, draw: int) -> Floats:
        """Care under full access, as (rows, 2, types): patients with a physician, and surplus.

        There is one row, or those of `simulation_means` if physicians are drawn at random.
        """
        choice_set, workforce = self.choice_set, self.workforce
        if self.definition == "no_waiting":
            return care_without_waiting(market, point)[None]
        if self.definition == "supply":
            assert workforce is not None
            return workforce.care("additions", market, point, draw)
        assert choice_set is not None
        if self.definition == "reference":
            return care_without_waiting(market.with_choice_set(choice_set), point)[None]
        assert workforce is not None
        rng, simulations = stream(workforce.seed, "nearby", workforce.year, draw), []
        # Whoever is drawn takes this market's own values of variables such as the region.
        market_values = {
            key: np.repeat(by_location[:1], self.nearby)
            for key, by_location in market.location_values.items()
            if key.role == "physician"
        }
        physicians = len(workforce.supply.capacity)
        for _ in range(workforce.simulations):
            drawn = workforce.supply.take(rng.integers(physicians, size=self.nearby))
            drawn = drawn._replace(values=drawn.values | market_values)
            with_nearby = market.with_choice_set(choice_set._replace(supply=drawn))
            simulations.append(care_without_waiting(with_nearby, point))
        return simulation_means(simulations, draw)


class AgainstFullAccess(OnMarkets):
    """An analysis that needs a definition of full access."""

    reference: str | int | None = Field(
        default=None,
        description="The location whose physicians every patient can choose from under full access "
        'by `"reference"`. If you leave it out, it is the most populous.',
    )
    nearby: int = Field(
        default=10,
        ge=1,
        le=10_000,
        description="The number of physicians whom every patient has at a distance of 0 under full "
        'access by `"nearby"`.',
    )
    patients_per_physician: Positive = Field(
        default=1000.0,
        description="The number of patients for each physician that counts as ample supply. It is "
        'used in full access by `"supply"`, and in the decomposition by supply.',
    )
    simulations: int = Field(
        default=10,
        ge=1,
        le=limits.REPETITIONS,
        description="The number of simulations to average over, wherever physicians are drawn at "
        "random. Four times as many halve the simulation error.",
    )

    def workforces(self, model: Model, markets: Sequence[Market]) -> dict[str, Workforce]:
        """The `Workforce` of each year that these markets are in."""
        settings = self.patients_per_physician, self.simulations, model.seed
        return {
            y: build_workforce(markets_of_year(model, y), *settings)
            for y in {m.year for m in markets}
        }

    def full_access(
        self, definition: Definition, model: Model, markets: list[Market], notes: list[str]
    ) -> dict[str, FullAccess]:
        """Check that a definition can be computed, and return it for each market by name."""
        if definition == "no_waiting":
            return {market.name: FullAccess(definition) for market in markets}
        if definition == "reference":
            location = self._reference(model, markets, notes)
            return {
                m.name: FullAccess(definition, _choice_set_at(model, m, location)) for m in markets
            }
        workforces = self.workforces(model, markets)
        if definition == "supply":
            check_movable(markets, "Full access by supply")
            if missed := sum(workforce.never_staffed(markets) for workforce in workforces.values()):
                notes.append(
                    f"Under full access by supply, {missed} of the locations are so small that no "
                    "simulation gives them a physician. Their access loss and its simulation "
                    "error are understated. Raise analysis.simulations."
                )
            return {m.name: FullAccess(definition, workforce=workforces[m.year]) for m in markets}
        zeros = {key: np.zeros(self.nearby) for key in _distance_variables(model, markets[0])}
        notes.append(f"Nearby physicians have {listing(key.column for key in zeros)} of 0.")
        full = {}
        for market in markets:
            choice_set = ChoiceSet(market.supply, zeros, {})
            full[market.name] = FullAccess(
                definition, choice_set, workforces[market.year], self.nearby
            )
        # One trial now shows, before any search, whether some term is undefined at a distance of 0.
        trial = full[markets[0].name]
        trial.care(markets[0], np.zeros(len(model.parameter_names)), 0)
        return full

    def _reference(self, model: Model, markets: list[Market], notes: list[str]) -> int:
        """The code of the reference location: the user's, or else the most populous."""
        names = list(model.sample.location_names)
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
            people[market.locations] += market.population
        notes.append(f"The reference is the most populous location, {names[people.argmax()]!r}.")
        return int(people.argmax())


class OneDefinition(AgainstFullAccess):
    """An analysis that uses a single definition of full access."""

    definition: Definition | None = Field(
        default=None,
        description='What full access means. `"reference"` gives every patient the physicians of '
        'one location, `"nearby"` gives her some physicians at a distance of 0, and '
        '`"no_waiting"` keeps her own. Nobody waits under those three. `"supply"` is the '
        "equilibrium after physicians are added wherever there are too few. If you leave it "
        'out, it is `"reference"` if the tables have locations, and otherwise `"no_waiting"`.',
    )

    def chosen_full_access(
        self, model: Model, markets: list[Market], notes: list[str]
    ) -> dict[str, FullAccess]:
        definition = self.definition or usual_definition(model)
        notes.append(f"Full access is defined as {definition!r}.")
        return self.full_access(definition, model, markets, notes)


def usual_definition(model: Model) -> Definition:
    return "reference" if len(model.sample.location_names) else "no_waiting"


def _pair_variables(market: Market) -> list[Variable]:
    return [key for key in variables_read(market.regressors[0]) if key.role in ("pair", "distance")]


def _distance_variables(model: Model, market: Market) -> list[Variable]:
    """The distances in patients' utility, which are set to 0 for a nearby physician.

    Any other variable of a pair is refused, as it has no value for a new pair.
    """
    named = {model.variables.find(name, "spec.distance") for name in model.sections.spec.distance}
    found = _pair_variables(market)
    for key in variables_read(market.regressors[0]):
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


def _choice_set_at(model: Model, market: Market, location: int) -> ChoiceSet:
    """The physicians whom the patients of one location can choose from, in the market's year."""
    name = model.sample.location_names[location]
    candidates = [m for m in markets_of_year(model, market.year) if location in m.locations[m.home]]
    candidates = [market] if market in candidates else candidates
    if len(candidates) != 1:
        raise InputError(
            f"The reference {name!r} has patients in {len(candidates)} markets of the same year as "
            f"{market.name!r}, and must be in one. Give a year column, or another reference."
        )
    (reference_market,) = candidates
    types = np.flatnonzero(reference_market.locations[reference_market.home] == location)
    reachable = np.flatnonzero(reference_market.available[types].any(axis=0))
    if not len(reachable):
        raise InputError(f"The reference {name!r} has no physician in reach. Choose another.")
    pairs = {}
    for key in _pair_variables(reference_market):
        values = np.where(reference_market.available, reference_market.evaluate(key), np.nan)
        values = values[types][:, reachable]
        pairs[key] = np.nanmax(values, axis=0)
        if (np.nanmin(values, axis=0) != pairs[key]).any():
            raise InputError(
                f"{key.column!r} differs among the patients of {name!r}, so others would have no "
                "value there. Write it with patients' and physicians' columns, or choose "
                '"no_waiting".'
            )
    location_values = {
        key: float(by_location[reference_market.home[types[0]]])
        for key, by_location in reference_market.location_values.items()
        if key.role == "patient"
    }
    return ChoiceSet(reference_market.supply.take(reachable), pairs, location_values)
