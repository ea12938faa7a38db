"""The shortage model on checked data: everything that is known before the search."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.data.gaps import Gaps
from medmatch_dist.data.roles import if_present
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table, in_order
from medmatch_dist.errors import InputError, listing
from medmatch_dist.shortage.data.remarks import spec_notes, spec_warnings
from medmatch_dist.shortage.data.sample import (
    Sample,
    check_sample,
    positive,
    read_sample,
    wage_column,
)
from medmatch_dist.shortage.data.survey import Responses, read_responses
from medmatch_dist.shortage.data.wages import check_instruments
from medmatch_dist.shortage.likelihood.parameters import parameter_names
from medmatch_dist.shortage.spec import Columns, Estimate, Spec, Survey
from medmatch_dist.workflow.model import BaseModel, BaseSections
from medmatch_dist.workflow.parameters import given_values


@dataclass(frozen=True)
class Sections(BaseSections):
    """The parts of a job that decide the estimate."""

    columns: Columns
    spec: Spec
    estimate: Estimate
    survey: Survey | None = None


@dataclass(frozen=True, eq=False)
class Study:
    """One estimator on one sample, as the workers hold it.

    Attributes:
        sample: Before any first stage.
        clusters: Each row's code.
        survey: The responses, and the table of all markets that they fill in.
    """

    sample: Sample
    settings: Estimate
    seed: int
    clusters: Ints
    survey: tuple[Responses, Table] | None


class Model(BaseModel[Sections]):
    """Bad input raises `InputError` here.

    Attributes:
        table: The markets of the estimation, in an order that the file's does not affect.
        ids: Their ``market`` and any ``year``.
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
        self._tables = markets, respondents
        columns = sections.columns
        self._market = columns.market or if_present("market", markets)
        self.year = columns.year or if_present("year", markets)
        tables = {"markets": markets} | (
            {} if respondents is None else {"respondents": respondents}
        )
        self._gaps = Gaps(sources.missing, tables, self._remove)
        with threadpool_limits(1):
            self._gaps.without(tables, self._build)
        self.warnings += self._gaps.warnings
        self.parameter_names = parameter_names(self.study.sample, sections.estimate.method)
        given_values(self.parameter_names, sections.estimate.start, "estimate.start")
        if not sections.estimate.starts and not sections.estimate.start:
            raise InputError("estimate.starts is 0, so give an estimate.start.")

    def _build(self, tables: dict[str, Table]) -> None:
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._survey: tuple[Responses, Table] | None = None
        self.table = self._surveyed(self._in_order(tables["markets"]), tables.get("respondents"))
        self._spec = self._with_reference(self.sections.spec)
        if self._market is None:
            self.table = self.table.take(self._by_value())
        self.study = self.variant({}, {})
        self.notes += spec_notes(self.study.sample)
        self.warnings += spec_warnings(self.table, self.study.sample, self.sections.estimate.method)

    def _remove(self, tables: dict[str, Table], role: str, flags: Flags, gaps: Gaps) -> None:
        """A market's respondents go with it."""
        if role == "markets" and "respondents" in tables and self._market:
            keys = [key for key in (self._market, self.year) if key]
            gone, theirs = (
                pd.MultiIndex.from_arrays([table.ids(key) for key in keys])
                for table in (tables[role].take(flags), tables["respondents"])
            )
            gaps.drop(tables, "respondents", theirs.isin(gone))
        gaps.drop(tables, role, flags)

    def _in_order(self, markets: Table) -> Table:
        if self._market is None:
            self.notes.append("There is no market column, so each market goes by its row number.")
            return markets
        years = np.full(len(markets), "") if self.year is None else markets.ids(self.year)
        ids = markets.ids(self._market)
        if (twice := pd.MultiIndex.from_arrays([years, ids]).duplicated(keep=False)).any():
            problem = "a market is listed twice. Keep one row, or set year under [columns]."
            raise markets.error(self._market, twice, problem)
        return markets.take(np.lexsort([ids, years]))

    def _by_value(self) -> Ints:
        sample = read_sample(self.table, self._spec, self.sections.estimate)
        columns = np.hstack([sample.indicators, *(side.terms for side in sample.sides)])
        return np.lexsort([*columns.T, sample.quantity])

    def _surveyed(self, markets: Table, respondents: Table | None) -> Table:
        settings = self.sections.survey
        if respondents is None:
            if settings is not None or self.sections.estimate.resample == "respondents":
                raise InputError("A survey needs its respondents. Add data.respondents.")
            return markets
        keys = [key for key in (self._market, self.year) if key and self._market]
        responses = read_responses(
            respondents, markets, keys, self.sections.columns, settings or Survey()
        )
        table, kept = responses.built(markets)
        if not kept.any():
            raise InputError("No market has enough respondents. Lower survey.least.")
        if not kept.all():
            names = dict.fromkeys(markets.ids(keys[0])[~kept])
            self.notes.append(
                f"{(~kept).sum()} of {len(kept)} markets are left out for too few respondents, "
                f"in that year or another: {listing(names, 10)}."
            )
        self._survey = responses, markets
        return table.take(kept)

    def _with_reference(self, spec: Spec) -> Spec:
        wage = wage_column(spec, self.table)
        if spec.wage is not None:
            self.table.numbers(spec.wage)
        if spec.supply_elasticity is None:
            return spec
        if wage is None:
            raise InputError("spec.supply_elasticity needs the wage's column. Set spec.wage.")
        reference = spec.reference_wage or 1.0
        if spec.reference_wage is None and self.sections.estimate.likelihood == "exact":
            reference = float(np.exp(np.sort(np.log(positive(self.table, wage))).mean()))
        self.notes.append(
            f"Supply's elasticity is taken as known, and holds at a wage of {reference:.4g}. "
            "Supply's coefficients describe supply at that wage."
        )
        return spec.model_copy(update={"reference_wage": reference})

    def with_fitted_wages(self) -> "Model":
        """The same job, with the first stage that ``true`` meant in earlier releases."""
        spec = self.sections.spec.model_copy(update={"first_stage": "fitted"})
        return Model(*self._tables, replace(self.sections, spec=spec), self.sources, self.seed)

    def variant(self, spec: dict[str, Any], estimate: dict[str, Any]) -> Study:
        """The job's own study, with some keys changed."""
        settings = self.sections.estimate.model_copy(update=estimate)
        sample = read_sample(self.table, self._spec.model_copy(update=spec), settings)
        check_study(sample, settings, self.table.source)
        return Study(sample, settings, self.seed, self._clusters, self._survey)

    @cached_property
    def _clusters(self) -> Ints:
        settings = self.sections.estimate
        column = settings.cluster or self._market
        if column is None:
            if settings.standard_errors == "cluster":
                raise InputError("There is no market column to cluster by. Set estimate.cluster.")
            return np.arange(len(self.table))
        codes = pd.factorize(self.table.ids(column), sort=True)[0]
        if codes.max() < 1:
            raise InputError(f"{column!r} has one value, which is no set of clusters. Change it.")
        if codes.max() < 29 and settings.standard_errors in ("cluster", "bootstrap"):
            self.warnings.append(f"{codes.max() + 1} clusters are few: errors may be too small.")
        return codes

    @property
    def ids(self) -> pd.DataFrame:
        names = self.table.rows if self._market is None else self.table.ids(self._market)
        ids = pd.DataFrame({"market": pd.Series(names, dtype=str)})
        return ids if self.year is None else ids.assign(year=self.table.ids(self.year)).astype(str)

    def groups(self, by: Sequence[str]) -> dict[str, np.ndarray]:
        """Each group's rows, and then all."""
        labels = list(zip(*(self.table.labels(column) for column in by), strict=True))
        codes = {values: k for k, values in enumerate(in_order(set(labels)))}
        if len(codes) > 5000:
            raise InputError(f"{listing(by)} make over 5,000 groups. Choose coarser columns.")
        rows = np.array([codes[values] for values in labels])
        named = {
            ", ".join(map(" ".join, zip(by, v, strict=True))): rows == k for v, k in codes.items()
        }
        return named | {"all": np.ones(len(self.table), dtype=bool)}

    @cached_property
    def data_tables(self) -> dict[str, pd.DataFrame]:
        return {
            "markets": self.ids.assign(quantity=self.study.sample.quantity)
        } | self._gaps.reports


def check_study(sample: Sample, settings: Estimate, source: str) -> None:
    check_sample(sample, source, settings.method)
    if settings.method != "likelihood" or sample.spec.first_stage:
        check_instruments(sample)
    if sample.is_published and sample.indicators.shape[1] > 1 and not sample.is_weighted:
        raise InputError("The published likelihood has one indicator. Change spec.combine.")


def on_rows(study: Study, rows: np.ndarray) -> Study:
    clusters = np.unique(study.clusters[rows], return_inverse=True)[1]
    return replace(study, sample=study.sample.take(rows), clusters=clusters, survey=None)
