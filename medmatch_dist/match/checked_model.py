"""From a user's tables and settings to everything that estimates and analyses start from."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.data.missing import MissingValues
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError, listing
from medmatch_dist.match.data.design import Design, build_design, human_capital_terms
from medmatch_dist.match.data.instrument_tables import instrument_tables, instrument_warnings
from medmatch_dist.match.data.pairs.tables import PairRole, join, unknown_id_warnings
from medmatch_dist.match.data.parameter_space import parameter_space
from medmatch_dist.match.data.prepare.step import Preparation, TableName
from medmatch_dist.match.data.removal import REMOVING_A_RESIDENT, remove
from medmatch_dist.match.data.sample import Sample, market_column, read_sample
from medmatch_dist.match.data.term_counts import residents_by_term
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.data.variation import measure_variation
from medmatch_dist.match.data.years import Years
from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.estimators.likelihood.estimator import MaximumLikelihood
from medmatch_dist.match.estimators.simulated_moments.estimator import SimulatedMoments
from medmatch_dist.match.sections import Sections
from medmatch_dist.match.spec import Spec
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.model import BaseModel


def _given(pairs: Table | None, distances: Table | None) -> dict[PairRole, Table]:
    tables: dict[PairRole, Table | None] = {"pairs": pairs, "distances": distances}
    return {role: table for role, table in tables.items() if table is not None}


class Model(BaseModel[Sections]):
    """Prepared tables, their design and its estimator. Bad input raises `InputError` here.

    Attributes:
        notes: Choices made on the user's behalf.
        warnings: Doubts that are clear before estimating.
    """

    def __init__(
        self,
        residents: Table,
        programs: Table,
        sections: Sections,
        sources: Sources,
        seed: int,
        *,
        pairs: Table | None = None,
        distances: Table | None = None,
    ) -> None:
        self._pair_tables = _given(pairs, distances)
        self._estimator_type = (
            SimulatedMoments if sections.spec.priority is None else MaximumLikelihood
        )
        super().__init__(self._estimator_type.settled(sections), sources, seed)
        # One thread: BLAS rounds differently with more, and its idle threads steal workers' time.
        with threadpool_limits(1):
            self._build(residents, programs)

    def _build(self, residents: Table, programs: Table) -> None:
        sections = self.sections
        spec, settings = sections.spec, sections.estimate
        self._missing_values = missing_values = MissingValues(
            self.sources.missing, ("programs", "residents"), partial(remove, sections.columns)
        )
        self._preparation = missing_values.without(
            {"residents": residents, "programs": programs}, self._prepared
        )
        designed = partial(self._designed, spec, settings.holdout, None, self._pair_tables)
        sample, self.tables, design = missing_values.without(self._preparation.tables, designed)
        self.parameter_names = design.parameters
        variation = measure_variation(design)
        space = self._estimator_type.bounded(parameter_space(design, variation, settings))
        self.design = design
        self.estimator: Estimator = self._estimator_type(
            design, variation, space, sections, self.seed
        )

        warnings, notes = self.estimator.review(self.tables)
        of_pairs = self._pair_table_warnings(residents, programs)
        self.warnings = [*missing_values.warnings, *sample.warnings, *of_pairs, *warnings]
        self.notes = [
            *self._preparation.notes,
            *sample.notes,
            *design.quality_columns.notes,
            *notes,
        ]
        if design.held_out:
            names = listing((market.name for market in design.held_out), 20)
            self.notes.append(f"Held out of the estimation: {names}.")
        if design.first_stage is not None:
            self.warnings += instrument_warnings(self.data_tables["first_stage_tests"])
            if design.first_stage.instrument_means:
                self.notes.append(
                    "Utility has salary's mean over the years, so only the instruments' changes "
                    "within programs are used."
                )
            if shared := design.first_stage.shared_by:
                self.notes.append(
                    "The first stage's errors allow for residuals that are common to programs with "
                    f"the same {listing(map(repr, shared))}."
                )
            if spanned := design.first_stage.fit.dropped:
                self.notes.append(f"The first stage's other terms span {listing(spanned, 20)}.")

    def _pair_table_warnings(self, residents: Table, programs: Table) -> list[CodedWarning]:
        """Warn of unused tables and rows. The two sides are given as they were before any drop."""
        choices = self.tables.choices
        warnings: list[CodedWarning] = []
        if (pairs := choices.tables.get("pairs")) is not None:
            if self._missing_values.reports:  # a resident who was dropped is not unknown
                columns, market = self.sections.columns, self.tables.market_column
                pairs = join("pairs", pairs.table, residents, programs, columns, market)
            warnings += unknown_id_warnings(pairs)
        factors = [column.pair for column in self.design.terms if column.pair]
        return warnings + choices.unused_table_warnings(
            {role for role in choices.tables if any(factor.columns(role) for factor in factors)}
        )

    @cached_property
    def data_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of a result that need no parameters."""
        dropped, first_stage = self.estimator.dropped_moments, self.design.first_stage
        return {
            "markets": _market_table(self.design),
            "dropped_moments": pd.DataFrame(
                {"name": list(dropped), "reason": list(dropped.values())}, dtype=str
            ),
            **self._preparation.reports,
            **self._missing_values.reports,
            **({} if first_stage is None else instrument_tables(first_stage)),
        }

    def people_by_term(self) -> dict[str, float]:
        return residents_by_term(self.design, self.tables, self.sections.spec)

    def on_other_tables(
        self,
        residents: Table,
        programs: Table,
        pairs: Table | None = None,
        distances: Table | None = None,
    ) -> tuple[Tables, Design]:
        """The same preparation, terms and first stage, on markets that came later.

        They keep the estimation's `distances` unless they have their own. They never keep its
        `pairs`, in which the same ids may stand for other residents.
        """
        own, spec = self.design, self.sections.spec
        if pairs is None and "pairs" in self._pair_tables:
            raise InputError(
                f"The estimation has a pairs table, so {residents.source} and {programs.source} "
                "need one too. Name it in analysis.pairs."
            )
        for role, table in _given(pairs, distances).items():
            restriction = self.tables.choices.restrictions.get(role)
            if restriction is not None and restriction.column not in table:
                raise InputError(
                    f"{table.source} has no column {restriction.column!r}, which restricts choices "
                    "in the estimation. Add it, with 1 in every row if all programs were available."
                )
        if spec.human_capital_sd_by is not None:
            spec = spec.model_copy(update={"human_capital_sd_reference": own.groups[0]})
        prepared = self._prepared({"residents": residents, "programs": programs})
        pair_tables = self._pair_tables | _given(pairs, distances)
        _, tables, other = self._designed(spec, (), own, pair_tables, prepared.tables)
        mine, theirs = (
            [*d.parameters, *d.resident_traits, *d.program_traits] for d in (own, other)
        )
        if mine != theirs:
            raise InputError(
                f"{residents.source} and {programs.source} give other terms than the estimation's "
                f"tables ({listing(sorted(set(mine) ^ set(theirs)))}). Each category needs the "
                "same levels. Or put all markets in one pair of tables, and use estimate.holdout."
            )
        return tables, other

    def _prepared(self, tables: dict[TableName, Table]) -> Preparation:
        tables["residents"].reading.removal = REMOVING_A_RESIDENT
        data = Preparation(tables, self.sections.columns, self.sources)
        for step in self.sections.prepare:
            step.apply(data)
        return data

    def _designed(
        self,
        spec: Spec,
        holdout: Sequence[str | int],
        fitted: Design | None,
        pair_tables: Mapping[PairRole, Table],
        prepared: dict[TableName, Table],
    ) -> tuple[Sample, Tables, Design]:
        columns, both = self.sections.columns, (prepared["residents"], prepared["programs"])
        tables = Tables(*both, market_column(*both, columns), columns.program)
        terms = 0
        with ErrorCollector() as problems:
            with problems.noted():
                sample = read_sample(*both, columns, spec, pair_tables)
                own = Years.of(tables.programs, sample.rosters)
                earlier = own if fitted is None or not self.tables.years else self.tables.years[1]
                tables = replace(tables, choices=sample.choices, years=(own, earlier))
            with problems.noted():
                terms += len(human_capital_terms(tables, spec))
            if tables.choices.tables or not pair_tables:  # or else their columns are unknown
                terms += len(tables.two_sided(spec.utility, "spec.utility"))
        # Thousands of terms take minutes to build, and each free one needs a moment of its own.
        free, programs = terms - len(self.sections.estimate.fixed), len(tables.programs)
        if free > max(programs, 100) and self._estimator_type.uses_moments and fitted is None:
            raise InputError(
                f"spec.human_capital and spec.utility expand to {terms:,} terms, and {programs:,} "
                "programs cannot estimate so many. Remove interactions, or merge categories."
            )
        design = build_design(tables, sample, spec, self.sections.moments, holdout, fitted)
        return sample, tables, design


def _market_table(design: Design) -> pd.DataFrame:
    """What was read, by market."""
    rows = [
        {
            "market": market.name,
            "residents": market.residents,
            "programs": market.programs,
            "seats": int(market.capacity.sum()),
            "empty_seats": int(market.capacity.sum() - (market.observed >= 0).sum()),
            "unmatched": int((market.observed < 0).sum()),
        }
        for market in design.markets
    ]
    return pd.DataFrame(rows)
