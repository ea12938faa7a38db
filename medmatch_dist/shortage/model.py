"""The shortage model on checked data: everything that is known before the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist import limits
from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table, in_order
from medmatch_dist.errors import InputError, listing
from medmatch_dist.shortage.data.dependence import dependence
from medmatch_dist.shortage.data.remarks import nonresponse_findings, spec_notes, spec_warnings
from medmatch_dist.shortage.data.sample import (
    SIDES,
    Sample,
    check_sample,
    positive_column,
    read_sample,
    wage_column,
)
from medmatch_dist.shortage.data.survey import Responses, read_responses
from medmatch_dist.shortage.data.wages import check_instruments
from medmatch_dist.shortage.likelihood.parameters import (
    check_weights,
    parameter_names,
    weight_names,
)
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.model import BaseModel, BaseSections
from medmatch_dist.workflow.parameters import given_values
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


@dataclass(frozen=True)
class Sections(BaseSections):
    """The parts of a job that decide the estimate."""

    columns: Columns
    spec: Spec
    estimate: Estimate
    survey: Survey | None = None


@dataclass(frozen=True, eq=False)
class EstimationSetup:
    """A sample and the settings to estimate it with. This is all that a worker needs.

    Attributes:
        sample: The markets before any first stage.
        clusters: The number of each market's cluster, counted from 0.
        groupings: Each market's group, by the name of the column, for the columns within which
            totals allow for errors that last.
        survey: The responses, and the table of all markets before the survey's columns are added.
            The bootstrap needs them to resample respondents.
    """

    sample: Sample
    settings: Estimate
    seed: int
    clusters: Ints
    groupings: dict[str, Ints]
    survey: tuple[Responses, Table] | None

    def take(self, rows: np.ndarray) -> "EstimationSetup":
        """The same settings on some of the markets, whose respondents cannot be resampled."""
        clusters = np.unique(self.clusters[rows], return_inverse=True)[1]
        sample = self.sample.take(rows)
        return replace(self, sample=sample, clusters=clusters, groupings={}, survey=None)


class Model(BaseModel[Sections]):
    """The user's tables, read and checked against the settings. Bad input raises `InputError`.

    Attributes:
        table: The markets of the estimation, sorted so that the file's order has no effect.
        setup: The sample and the settings of the job's own estimate.
        respondents: How many answered in each of those markets, if there is a survey.
        surveyed: Their positions among the markets of `responses`, which has those left out too.
    """

    def __init__(
        self,
        markets: Table,
        respondents: Table | None,
        sections: Sections,
        sources: Sources,
        seed: int,
    ) -> None:
        super().__init__(sections, sources, seed)
        self._tables, self._asked = (markets, respondents), sections.estimate
        columns = sections.columns
        self._market_column = columns.market or if_present("market", markets)
        self._year_column = columns.year or if_present("year", markets)
        tables = {"markets": markets}
        if respondents is not None:
            tables["respondents"] = respondents
        self._missing_values = MissingValues(sources.missing, tables, self._drop_rows)
        with threadpool_limits(1):
            self._missing_values.without(tables, self._read)
        self.warnings += self._missing_values.warnings
        self.parameter_names = parameter_names(self.setup.sample, sections.estimate.method)
        given_values(self.parameter_names, sections.estimate.start, "estimate.start")
        if set(weight_names(self.setup.sample)) <= set(sections.estimate.start):
            check_weights(sections.estimate.start, self.setup.sample, "estimate.start")
        if not sections.estimate.starts and not sections.estimate.start:
            raise InputError("estimate.starts is 0, so give an estimate.start.")

    @property
    def _id_columns(self) -> list[str]:
        """The columns that match respondents to markets. There are none without a market id."""
        if not self._market_column:
            return []
        return [column for column in (self._market_column, self._year_column) if column]

    def _read(self, tables: dict[str, Table]) -> None:
        """Read the tables. This is called again whenever rows with missing values are dropped."""
        self.notes: list[str] = []
        self.warnings: list[CodedWarning] = []
        self._survey: tuple[Responses, Table] | None = None
        self._survey_tables: dict[str, pd.DataFrame] = {}
        self.respondents: Ints | None = None
        markets = self._sorted_by_id(tables["markets"])
        self.table = self._with_survey(markets, tables.get("respondents"))
        self._spec = self._with_reference_wage(self.sections.spec)
        if self._market_column is None:
            self.table = self.table.take(self._order_by_value())
        self._dependence = dependence(self.table, self._market_column, self._asked)
        self.sections = replace(self.sections, estimate=self._dependence.settings)
        self.setup = self.variant({}, {})
        self.notes += self._dependence.notes
        self.warnings += self._dependence.warnings
        self.notes += spec_notes(self.setup.sample)
        self.warnings += spec_warnings(self.table, self.setup.sample, self.sections.estimate.method)

    def _drop_rows(
        self, tables: dict[str, Table], role: str, flags: Flags, missing_values: MissingValues
    ) -> None:
        """Drop the flagged rows of one table. A dropped market's respondents are dropped too."""
        if role == "markets" and "respondents" in tables and self._market_column:
            dropped, of_respondents = (
                pd.MultiIndex.from_arrays([table.ids(key) for key in self._id_columns])
                for table in (tables[role].take(flags), tables["respondents"])
            )
            missing_values.drop(tables, "respondents", of_respondents.isin(dropped))
        missing_values.drop(tables, role, flags)

    def _sorted_by_id(self, markets: Table) -> Table:
        if self._market_column is None:
            self.notes.append("There is no market column, so each market goes by its row number.")
            return markets
        years = (
            np.full(len(markets), "")
            if self._year_column is None
            else markets.ids(self._year_column)
        )
        ids = markets.ids(self._market_column)
        if (twice := pd.MultiIndex.from_arrays([years, ids]).duplicated(keep=False)).any():
            problem = "a market is listed twice. Keep one row, or set year under [columns]."
            raise markets.error(self._market_column, twice, problem)
        return markets.take(np.lexsort([ids, years]))

    def _order_by_value(self) -> Ints:
        """An order for markets that have no ids, by their quantities and then their terms."""
        sample = read_sample(self.table, self._spec, self.sections.estimate)
        columns = np.hstack([sample.indicators, *(side.terms for side in sample.sides)])
        return np.lexsort([*columns.T, sample.quantity])

    def _with_survey(self, markets: Table, respondents: Table | None) -> Table:
        """The markets that have enough respondents, with the survey's columns added."""
        settings = self.sections.survey
        if respondents is None:
            if settings is not None or self.sections.estimate.resample == "respondents":
                raise InputError("A survey needs its respondents. Add data.respondents.")
            return markets
        keys = self._id_columns
        responses = read_responses(
            respondents, markets, keys, self.sections.columns, settings or Survey()
        )
        table, has_enough = responses.aggregate(markets)
        if not has_enough.any():
            raise InputError("No market has enough respondents. Lower survey.least.")
        if not has_enough.all():
            names = dict.fromkeys(markets.ids(keys[0])[~has_enough])
            self.notes.append(
                f"{(~has_enough).sum()} of {len(has_enough)} markets are left out for too few "
                f"respondents, in that year or another: {listing(names, 10)}."
            )
        self._survey = responses, markets
        counts = np.bincount(responses.market[responses.responded], minlength=len(markets))
        self.respondents, self.surveyed = counts[has_enough], np.flatnonzero(has_enough)
        found = nonresponse_findings(responses, self.sections.estimate)
        self._survey_tables = found.tables
        self.notes += found.notes
        self.warnings += found.warnings
        return table.take(has_enough)

    def _with_reference_wage(self, spec: Spec) -> Spec:
        """The specification, with the wage at which any known elasticity holds filled in."""
        wage = wage_column(spec, self.table)
        if spec.wage is not None:
            self.table.numbers(spec.wage)  # refuses a column that is absent or not numeric
        if spec.supply_elasticity is None:
            return spec
        if wage is None:
            raise InputError("spec.supply_elasticity needs the wage's column. Set spec.wage.")
        reference = spec.reference_wage or 1.0
        if spec.reference_wage is None and self.sections.estimate.likelihood == "exact":
            reference = float(np.exp(np.sort(np.log(positive_column(self.table, wage))).mean()))
        self.notes.append(
            f"Supply's elasticity is taken as known, and holds at a wage of {reference:.4g}. "
            "Supply's coefficients describe supply at that wage."
        )
        return spec.model_copy(update={"reference_wage": reference})

    def with_fitted_wages(self) -> "Model":
        """The same job, with the first stage that ``true`` meant in earlier releases."""
        spec = self.sections.spec.model_copy(update={"first_stage": "fitted"})
        return Model(*self._tables, replace(self.sections, spec=spec), self.sources, self.seed)

    def variant(self, spec: dict[str, Any], estimate: dict[str, Any]) -> EstimationSetup:
        """The job's own setup, with these keys of ``[spec]`` and ``[estimate]`` changed."""
        settings = self.sections.estimate.model_copy(update=estimate)
        sample = read_sample(self.table, self._spec.model_copy(update=spec), settings)
        check_estimable(sample, settings, self.table.source)
        clusters, groupings = self._dependence.clusters, self._dependence.groupings
        return EstimationSetup(sample, settings, self.seed, clusters, groupings, self._survey)

    @property
    def responses(self) -> Responses | None:
        return None if self._survey is None else self._survey[0]

    @property
    def ids(self) -> pd.DataFrame:
        """The columns ``market`` and, if the table has years, ``year``. Both hold text."""
        market, year = self._market_column, self._year_column
        names = self.table.rows if market is None else self.table.ids(market)
        ids = pd.DataFrame({"market": pd.Series(names, dtype=str)})
        return ids if year is None else ids.assign(year=self.table.ids(year)).astype(str)

    def groups(self, by: Sequence[str]) -> dict[str, np.ndarray]:
        """Flags for the markets of each group, under names such as "area West", and for "all"."""
        labels = list(zip(*(self.table.labels(column) for column in by), strict=True))
        codes = {values: k for k, values in enumerate(in_order(set(labels)))}
        if len(codes) > 5000:
            raise InputError(f"{listing(by)} make over 5,000 groups. Choose coarser columns.")
        code_of_market = np.array([codes[values] for values in labels])
        groups = {}
        for values, code in codes.items():
            name = ", ".join(f"{column} {value}" for column, value in zip(by, values, strict=True))
            groups[name] = code_of_market == code
        return groups | {"all": np.ones(len(self.table), dtype=bool)}

    def groups_by_year(self) -> dict[str, np.ndarray]:
        return self.groups([] if self._year_column is None else [self._year_column])

    def with_respondents(
        self, table: pd.DataFrame, groups: dict[str, np.ndarray] | None = None
    ) -> pd.DataFrame:
        """A table of the markets, or of `groups` of them, with any survey's respondents."""
        counts = self.respondents
        if counts is None:
            return table
        if groups is None:
            return table.assign(respondents=counts)
        return table.assign(respondents=[counts[flags].sum() for flags in groups.values()])

    def people_by_term(self) -> dict[str, float]:
        """The respondents behind each term or, without a survey, the markets."""
        people = None if self.respondents is None else self.respondents.astype(float)
        counts = [
            people_by_term(dict(zip(side.names, side.terms.T, strict=True)), people)
            for side in self.setup.sample.sides
        ]
        if self._survey is not None and (logit := self._survey[0].response_model) is not None:
            for year in np.unique(logit.year):
                terms = logit.terms[logit.year == year]
                counts.append(people_by_term(dict(zip(logit.names, terms.T, strict=True))))
        return fewest_people(*counts)

    @cached_property
    def data_tables(self) -> dict[str, pd.DataFrame]:
        markets = self.with_respondents(self.ids.assign(quantity=self.setup.sample.quantity))
        return {"markets": markets} | self._survey_tables | self._missing_values.reports


def check_estimable(sample: Sample, settings: Estimate, source: str) -> None:
    """Refuse a sample that these settings cannot estimate. Errors call it `source`."""
    for name, side in zip(SIDES, sample.sides, strict=True):
        limits.check_terms(len(side.names), len(sample), f"spec.{name}", copies=2, squares=1)
    check_sample(sample, source, settings.method)
    if settings.method != "likelihood" or sample.spec.first_stage:
        check_instruments(sample)
    if sample.is_published and sample.is_joint:
        raise InputError("The published likelihood has one indicator. Change spec.combine.")
    if sample.is_published and sample.spec.correlated_errors:
        raise InputError(
            "The published likelihood has independent errors. Unset spec.correlated_errors, or set "
            'estimate.likelihood = "exact".'
        )
