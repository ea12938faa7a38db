"""The access model on checked data: everything that is known before the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist import limits
from medmatch_dist.access.data.market import Market, Variable, variables_read
from medmatch_dist.access.data.removal import remove
from medmatch_dist.access.data.sample import MarketLayout, Sample, Tables
from medmatch_dist.access.data.term_counts import people_behind_terms
from medmatch_dist.access.data.variables import Variables
from medmatch_dist.access.likelihood.identification import FORMULA_KEYS, utility_metric
from medmatch_dist.access.likelihood.terms import Terms
from medmatch_dist.access.payment.choices import TASTE, PaymentData, payment_data
from medmatch_dist.access.spec import Columns, Estimate, Payment, Spec
from medmatch_dist.arrays import Floats
from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError, listing
from medmatch_dist.workflow.model import BaseModel, BaseSections
from medmatch_dist.workflow.parameters import given_values
from medmatch_dist.workflow.small_cells import fewest_people


@dataclass(frozen=True)
class Sections(BaseSections):
    """The parts of a job that decide the estimate."""

    columns: Columns
    spec: Spec
    estimate: Estimate
    payment: Payment | None = None


class Model(BaseModel[Sections]):
    """The user's tables, checked and arranged as markets. Bad input raises `InputError` here.

    Attributes:
        markets: Every market by name, including any that is held out. With a payment stage, their
            tastes for revenue are provisional until `set_tastes` is called.
        raw_tastes: From then on, the taste in each row of the physicians' table, not standardised.
        held_out: The names of the markets that the estimation leaves out.
        start: The user's starting values, with NaN for a parameter that has none.
        metric: The scale of the parameters, from `utility_metric`.
        reports: Tables from the steps that built the data.
        people_by_prepared_term: The people behind each term of those steps' regressions.
    """

    def __init__(
        self,
        tables: Tables,
        sections: Sections,
        sources: Sources,
        seed: int,
        offices: Table | None = None,
    ) -> None:
        super().__init__(sections, sources, seed)
        self._offices = offices
        self.people_by_prepared_term: dict[str, float] = {}
        self.raw_tastes: Floats | None = None
        named = {"patients": tables.patient, "physicians": tables.physician, "pairs": tables.pair}
        missing_values = MissingValues(
            sources.missing, ("physicians", "patients"), partial(remove, sections.columns)
        )
        with threadpool_limits(1):
            missing_values.without(
                named, lambda kept: self._build(Tables._make([*kept.values(), tables.distance]))
            )
        self.warnings, self.reports = missing_values.warnings, missing_values.reports

    def _build(self, tables: Tables) -> None:
        spec, settings = self.sections.spec, self.sections.estimate
        self.sample = sample = Sample(tables, self.sections.columns, spec, self._offices)
        self.notes = list(sample.notes)
        self.variables = variables = Variables(sample, spec)
        self.payment: PaymentData | None = None
        if self.sections.payment is not None:
            self.payment = payment_data(self.sections.payment, spec, sample, variables, self.notes)
            physicians = variables.tables["physician"]
            variables.tables["physician"] = physicians.assign(
                TASTE, self.payment.provisional_tastes()
            )
        formulas = spec.patient_utility, spec.physician_utility
        sides = []
        with ErrorCollector() as problems:
            for formula, key in zip(formulas, FORMULA_KEYS, strict=True):
                with problems.noted():
                    sides.append(variables.regressors(formula, key))
        self._regressors = sides[0], sides[1]
        rows = max(len(each.patient_rows) + len(each.physician_rows) for each in sample.layouts)
        limits.check_terms(sum(map(len, sides)), rows, " and ".join(FORMULA_KEYS), 2, squares=8)
        self.parameter_names = [
            f"{part}:{regressor.name}"
            for part, side in zip(("patient", "physician"), sides, strict=True)
            for regressor in side
        ]
        self.start = given_values(self.parameter_names, settings.start, "estimate.start")
        self._read = variables_read([*sides[0], *sides[1]])
        self._market_wide = self._constant_in_markets()
        self.markets = {layout.name: self._market(layout) for layout in sample.layouts}
        self.held_out = market_names(settings.holdout, list(self.markets), "estimate.holdout")
        if self.held_out:
            self.notes.append(f"Held out of the estimation: {listing(self.held_out, 20)}.")
        if not any(market.matches.any() for market in self.estimated):
            raise InputError("The markets to estimate on have no matches. Check estimate.holdout.")
        if settings.standard_errors == "cluster" and len(self.estimated) < 2:
            raise InputError(
                'One market is no set of clusters. Set estimate.standard_errors = "two_way".'
            )
        self._levels = [
            list(variables.levels(*pair)) for pair in zip(formulas, FORMULA_KEYS, strict=True)
        ]
        self.metric = utility_metric(self.estimated, self._levels)

    @property
    def estimated(self) -> list[Market]:
        """The markets that the estimation uses."""
        return [market for name, market in self.markets.items() if name not in self.held_out]

    @property
    def settings(self) -> dict[str, Any]:
        settings, estimate = self.sections.dump(), self.sections.estimate
        settings["estimate"]["standard_errors"] = estimate.standard_errors
        # Once the defaults are filled in, only this shows whether the user named a method.
        settings["estimate"]["switch_errors"] = estimate.may_switch_errors
        return settings

    @property
    def mean_terms(self) -> Floats:
        """The mean of each term over the observed matches."""
        regressors, markets = [*self._regressors[0], *self._regressors[1]], self.estimated
        sums = [Terms(market, regressors).totals(market.matches) for market in markets]
        return np.sum(sums, axis=0) / sum(market.matches.sum() for market in markets)

    @cached_property
    def data_tables(self) -> dict[str, pd.DataFrame]:
        rows = [
            {
                "market": market.name,
                "types": len(market.patients),
                "physicians": len(market.capacity),
                "available_pairs": int(market.available.sum()),
                "patients": market.patients.sum(),
                "capacity": market.capacity.sum(),
                "matches": market.matches.sum(),
            }
            for market in self.markets.values()
        ]
        return {"markets": pd.DataFrame(rows), **self.reports}

    def people_by_term(self) -> dict[str, float]:
        of_payment = {} if self.payment is None else self.payment.people_by_term
        of_utilities = people_behind_terms(self.sample, self.estimated)
        return fewest_people(of_utilities, of_payment, self.people_by_prepared_term)

    def set_tastes(self, tastes: Floats) -> None:
        """Replace the tastes for revenue, given as `PaymentData.tastes` gives them."""
        assert self.payment is not None
        self.raw_tastes = np.full(self.payment.size, np.nan)
        self.raw_tastes[self.payment.rows] = tastes
        variable, tastes = Variable("physician", TASTE), self.payment.standardised(tastes)
        for layout in self.sample.layouts:
            market = self.markets[layout.name]
            self.markets[layout.name] = market.with_values(
                {variable: tastes[layout.physician_rows]}
            )
        self.metric = utility_metric(self.estimated, self._levels)

    def values_in(self, layout: MarketLayout, wanted: Sequence[Variable]) -> dict[Variable, Floats]:
        """The values of some variables in one market, shaped as in `Market.values`."""
        rows = {
            "patient": layout.patient_rows,
            "physician": layout.physician_rows,
            "pair": layout.pair_rows,
            "distance": layout.distance_rows,
        }
        for variable in wanted:
            if variable.role == "pair" and (layout.available & (layout.pair_rows < 0)).any():
                raise InputError(
                    f"{self.sample.tables.pair.source} leaves out pairs that count as available, "
                    f"so they have no {variable.column!r}. List them with 0 matches, or set "
                    'spec.unlisted_pairs = "unavailable".'
                )
        return {key: self.variables.values(key)[rows[key.role]] for key in wanted}

    def _market(self, layout: MarketLayout) -> Market:
        sample, regressors = self.sample, [*self._regressors[0], *self._regressors[1]]
        market = Market(
            name=layout.name,
            year=layout.year,
            regressors=self._regressors,
            patients=sample.count[layout.patient_rows],
            capacity=sample.capacity[layout.physician_rows],
            matches=np.where(layout.pair_rows >= 0, sample.matches[layout.pair_rows], 0.0),
            available=layout.available,
            values=self.values_in(layout, self._read),
            location_values={},
            locations=layout.locations,
            home=layout.home,
            office=layout.office,
            destination=layout.destination,
            reachable=None if layout.distance_rows is None else layout.distance_rows >= 0,
        )
        if undefined := Terms(market, regressors).undefined:
            raise InputError(
                f"The term {undefined[0]} has no finite value in some pairs of market "
                f"{layout.name!r}. Correct the values that it reads, or change the term."
            )
        return replace(market, location_values=self._location_values(layout, market))

    def _location_values(self, layout: MarketLayout, market: Market) -> dict[Variable, Floats]:
        """The variables that change when someone is moved, with their value in each location.

        They are the columns in ``spec.place``, and physicians' columns that are constant in every
        market, such as the region.
        """
        by_location, named = {}, self.sections.spec.place
        for name in named:
            if name not in self.variables.tables["patient"]:
                self.variables.find(name, "spec.place")  # refuses a name that no table has
            if self.sample.location_column is None:
                raise InputError("spec.place needs a location column for patients and physicians.")
        for variable in market.values:
            if variable.column in named and variable.role in ("patient", "physician"):
                by_location[variable] = self._by_location(layout, variable)
            elif variable.role == "physician" and variable in self._market_wide:
                by_location[variable] = np.full(
                    len(layout.locations) or 1, market.values[variable][0]
                )
        return by_location

    def _constant_in_markets(self) -> set[Variable]:
        """The physicians' variables that have a single value within each market."""
        layouts = self.sample.layouts
        return {
            variable
            for variable in self._read
            if variable.role == "physician"
            and any(len(layout.physician_rows) > 1 for layout in layouts)
            and all(np.ptp(self.variables.values(variable)[r.physician_rows]) == 0 for r in layouts)
        }

    def _by_location(self, layout: MarketLayout, variable: Variable) -> Floats:
        """A variable's value in each location, from either table. It is NaN if neither has it."""
        found = np.full(len(layout.locations), np.nan)
        for each, rows, location in [
            (variable._replace(role="patient"), layout.patient_rows, layout.home),
            (variable._replace(role="physician"), layout.physician_rows, layout.office),
        ]:
            table = self.variables.tables[each.role]
            if each.column in table:
                values = self.variables.values(each)[rows]
                found[location] = np.where(np.isnan(found[location]), values, found[location])
                if (differs := found[location] != values).any():
                    problem = "it differs within a location. Remove it from spec.place."
                    raise table.take(rows).error(each.column, differs, problem)
        return found
