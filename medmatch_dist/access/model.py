"""The access model on checked data: everything that is known before the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.access.data.market import Market, Variable, reads
from medmatch_dist.access.data.removal import remove
from medmatch_dist.access.data.sample import Roster, Sample, Tables
from medmatch_dist.access.data.variables import Variables
from medmatch_dist.access.likelihood.identification import KEYS, checked_metric
from medmatch_dist.access.likelihood.terms import Terms
from medmatch_dist.access.payment.choices import TASTE, PaymentData, payment_data
from medmatch_dist.access.spec import Columns, Estimate, Payment, Spec
from medmatch_dist.arrays import Floats
from medmatch_dist.data.gaps import Gaps
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.sources import Sources
from medmatch_dist.errors import InputError, Problems, listing
from medmatch_dist.workflow.model import BaseModel, BaseSections
from medmatch_dist.workflow.parameters import given_values


@dataclass(frozen=True)
class Sections(BaseSections):
    """The parts of a job that decide the estimate."""

    columns: Columns
    spec: Spec
    estimate: Estimate
    payment: Payment | None = None


class Model(BaseModel[Sections]):
    """Bad input raises `InputError` here.

    Attributes:
        markets: All of them, by name. With a payment stage, their tastes are provisional until
            `set_tastes`.
        start: The user's, with NaN for the parameters that it leaves out.
        reports: Tables from the steps that built the data.
    """

    def __init__(self, tables: Tables, sections: Sections, sources: Sources, seed: int) -> None:
        super().__init__(sections, sources, seed)
        named = {"patients": tables.patient, "physicians": tables.physician, "pairs": tables.pair}
        gaps = Gaps(sources.missing, ("physicians", "patients"), partial(remove, sections.columns))
        with threadpool_limits(1):
            gaps.without(
                named, lambda kept: self._build(Tables._make([*kept.values(), tables.distance]))
            )
        self.warnings, self.reports = gaps.warnings, gaps.reports

    def _build(self, tables: Tables) -> None:
        spec, settings = self.sections.spec, self.sections.estimate
        self.sample = sample = Sample(tables, self.sections.columns, spec)
        self.notes = list(sample.notes)
        self.variables = variables = Variables(sample, spec)
        self.payment: PaymentData | None = None
        if self.sections.payment is not None:
            self.payment = payment_data(self.sections.payment, spec, sample, variables, self.notes)
            physicians = variables.tables["physician"]
            variables.tables["physician"] = physicians.assign(TASTE, self.payment.provisional())
        formulas = spec.patient_utility, spec.physician_utility
        sides = []
        with Problems() as problems:
            for formula, key in zip(formulas, KEYS, strict=True):
                with problems.noted():
                    sides.append(variables.regressors(formula, key))
        self._regressors = sides[0], sides[1]
        self.parameter_names = [
            f"{part}:{regressor.name}"
            for part, side in zip(("patient", "physician"), sides, strict=True)
            for regressor in side
        ]
        self.start = given_values(self.parameter_names, settings.start, "estimate.start")
        self._market_wide = self._constant_in_markets()
        self.markets = {roster.name: self._market(roster) for roster in sample.rosters}
        self.held_out = market_names(settings.holdout, list(self.markets), "estimate.holdout")
        if self.held_out:
            self.notes.append(f"Held out of the estimation: {listing(self.held_out, 20)}.")
        if not any(market.matches.any() for market in self.estimated):
            raise InputError("The markets to estimate on have no matches. Check estimate.holdout.")
        if settings.standard_errors == "cluster" and len(self.estimated) < 2:
            raise InputError(
                'One market is no set of clusters. Set estimate.standard_errors = "two_way".'
            )
        self._levels = [list(variables.levels(*pair)) for pair in zip(formulas, KEYS, strict=True)]
        self.metric = checked_metric(self.estimated, self._levels)

    @property
    def estimated(self) -> list[Market]:
        return [market for name, market in self.markets.items() if name not in self.held_out]

    @property
    def settings(self) -> dict[str, Any]:
        settings = self.sections.dump()
        # Once the defaults are filled in, only this shows whether the user named a method.
        settings["estimate"]["switch_errors"] = self.sections.estimate.may_switch_errors
        return settings

    @property
    def mean_terms(self) -> Floats:
        """Over matches."""
        sums = [
            Terms(market, [*self._regressors[0], *self._regressors[1]]).by_type(market.matches)
            for market in self.estimated
        ]
        total = sum(market.matches.sum() for market in self.estimated)
        return np.sum([part.sum(axis=0) for part in sums], axis=0) / total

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

    def set_tastes(self, tastes: Floats) -> None:
        """One for each row of the physicians' table."""
        variable = Variable("physician", TASTE)
        for roster in self.sample.rosters:
            market = self.markets[roster.name]
            self.markets[roster.name] = market.changed({variable: tastes[roster.physician_rows]})
        self.metric = checked_metric(self.estimated, self._levels)

    def values_in(self, roster: Roster, wanted: Sequence[Variable]) -> dict[Variable, Floats]:
        """Shaped as a market holds them."""
        rows = {
            "patient": roster.patient_rows,
            "physician": roster.physician_rows,
            "pair": roster.pair_rows,
            "distance": roster.distance_rows,
        }
        for variable in wanted:
            if variable.role == "pair" and (roster.available & (roster.pair_rows < 0)).any():
                raise InputError(
                    f"{self.sample.tables.pair.source} leaves out pairs that count as available, "
                    f"so they have no {variable.column!r}. List them with 0 matches, or set "
                    'spec.unlisted_pairs = "unavailable".'
                )
        return {key: self.variables.values(key)[rows[key.role]] for key in wanted}

    def _market(self, roster: Roster) -> Market:
        sample, regressors = self.sample, [*self._regressors[0], *self._regressors[1]]
        market = Market(
            roster.name,
            roster.year,
            self._regressors,
            sample.count[roster.patient_rows],
            sample.capacity[roster.physician_rows],
            np.where(roster.pair_rows >= 0, sample.matches[roster.pair_rows], 0.0),
            roster.available,
            self.values_in(roster, reads(regressors)),
            {},
            roster.places,
            roster.home,
            roster.office,
            None if roster.distance_rows is None else roster.distance_rows >= 0,
        )
        for name in Terms(market, regressors).undefined:
            raise InputError(
                f"The term {name} has no finite value in some pairs of market {roster.name!r}. "
                "Correct the values that it reads, or change the term."
            )
        return replace(market, local=self._local(roster, market))

    def _local(self, roster: Roster, market: Market) -> dict[Variable, Floats]:
        """What describes a location: ``spec.place``, and a physician's copy of market facts."""
        local, named = {}, self.sections.spec.place
        for name in named:
            if name not in self.variables.tables["patient"]:
                self.variables.find(name, "spec.place")
            if self.sample.location_column is None:
                raise InputError("spec.place needs a location column for patients and physicians.")
        for variable in market.values:
            if variable.column in named and variable.role in ("patient", "physician"):
                local[variable] = self._by_place(roster, variable)
            elif variable.role == "physician" and variable in self._market_wide:
                local[variable] = np.full(len(roster.places) or 1, market.values[variable][0])
        return local

    def _constant_in_markets(self) -> set[Variable]:
        rosters = self.sample.rosters
        return {
            variable
            for variable in reads([*self._regressors[0], *self._regressors[1]])
            if variable.role == "physician"
            and any(len(roster.physician_rows) > 1 for roster in rosters)
            and all(np.ptp(self.variables.values(variable)[r.physician_rows]) == 0 for r in rosters)
        }

    def _by_place(self, roster: Roster, variable: Variable) -> Floats:
        found = np.full(len(roster.places), np.nan)
        for each, rows, at in [
            (variable._replace(role="patient"), roster.patient_rows, roster.home),
            (variable._replace(role="physician"), roster.physician_rows, roster.office),
        ]:
            table = self.variables.tables[each.role]
            if each.column in table:
                values = self.variables.values(each)[rows]
                found[at] = np.where(np.isnan(found[at]), values, found[at])
                if (differs := found[at] != values).any():
                    problem = "it differs within a location. Remove it from spec.place."
                    raise table.take(rows).error(each.column, differs, problem)
        return found
