"""An estimate and then its analyses, on one set of workers."""

import json
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Generator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.versions import package_versions
from medmatch_dist.settings import read_listed_section
from medmatch_dist.workflow.analysis import (
    Analysis,
    AnalysisContext,
    AtParameters,
    Findings,
    Simulation,
)
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.model import BaseModel
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.people import SAMPLE_SIZES, PeopleByRow, nobody, with_tables
from medmatch_dist.workflow.planned import PlannedAnalysis, check_names
from medmatch_dist.workflow.user_analysis import USER_ANALYSES

_ANALYSIS_SHARE = 0.1

Model = TypeVar("Model", bound=BaseModel[Any])
Stages = Generator[Result, None, None]
"""The result so far, after the estimate and after each analysis. Closing it ends the workers."""


class Session(ABC, Generic[Model]):
    """What a job file and a `Problem` both do with a model. Each model has a subclass.

    Attributes:
        name: The job file's ``model``.
        analyses: The kinds of analysis that come with the model.
        context_type: What those analyses are given.
        own_tables: Every table that an estimation can give. No analysis may take their names.
    """

    name: ClassVar[str]
    analyses: ClassVar[tuple[type[Analysis], ...]]
    context_type: ClassVar[type[AnalysisContext]]
    own_tables: ClassVar[tuple[str, ...]]

    def __init__(self, model: Model) -> None:
        self.model = model

    def compile(self) -> None:
        """Compile any kernels once, in the driver, so that the workers find them in the cache."""

    @abstractmethod
    def forecast(self) -> Forecast:
        """The estimate's time and memory."""

    def analysis_forecast(self, analysis: Analysis) -> Forecast:
        """The same for an analysis whose cost depends on its counts, such as its draws."""
        return Forecast()

    @abstractmethod
    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        """Give the workers the markets. `result` is an earlier one of the same job."""

    @abstractmethod
    def estimate(self, pool: Pool, listener: Listener) -> Result:
        """The estimate, with its own tables and warnings."""

    @abstractmethod
    def people_by_row(self, tables: Mapping[str, pd.DataFrame]) -> PeopleByRow:
        """The people behind the rows of these tables of the data and the estimate."""

    def with_people_by_row(self, result: Result) -> Result:
        """A result of this model's own data, with that record added if it lacks it."""
        saved = (result.people_by_row or {}).get("tables", {})
        if SAMPLE_SIZES in saved:
            return result
        of_analyses = {name for record in result.analyses.values() for name in record["tables"]}
        own = {name: table for name, table in result.tables.items() if name not in of_analyses}
        people: dict[str, Any] = {
            **dict.fromkeys([*own, SAMPLE_SIZES], ()),
            **self.people_by_row(own),
        }
        if "dropped" in own:  # the total that is dropped may be known, from the data's source
            people["dropped"] = [nobody(len(own["dropped"]), chain="dropped")]
        return replace(result, people_by_row=with_tables(result.people_by_row, people, saved))

    def stages(
        self, result: Result | None, planned: Sequence[PlannedAnalysis], execution: Execution
    ) -> Stages:
        """Estimate unless there is a `result` already, and then add each analysis."""
        check_names(planned, self._reserved_names(), {} if result is None else result.analyses)
        began, report = time.monotonic(), execution.report
        simulations = [each.plan for each in planned if isinstance(each.plan, Simulation)]
        with ExitStack() as stack:
            pool = None
            if result is None or simulations:
                forecast = self.forecast()
                if execution.options.address is None:
                    forecast.check_room(execution.options.local_workers)
                report(Progress("compiling"))
                self.compile()
                added = {name: held for each in simulations for name, held in each.markets.items()}
                # Analyses have no forecast of their own, so they count as part of an estimate.
                seconds = forecast.seconds * (1 if result is None else _ANALYSIS_SHARE)
                pool = stack.enter_context(execution.workers(added, seconds))
            stack.enter_context(threadpool_limits(1))
            if pool is not None:
                self.load_markets(pool, result, report)
            if result is None:
                assert pool is not None
                result = self.estimate(pool, report)
                spent = {"workers": pool.largest, "seconds": round(time.monotonic() - began, 1)}
                result = self._with_model(replace(result, work=result.work | spent))
                yield result
            for each in planned:
                began = time.monotonic()
                found = self._findings(each, result, pool, report)
                found = replace(found, tables=self.model.dated(found.tables))
                result = each.add_to(result, found, time.monotonic() - began)
                yield result

    def given_result(self, given: Mapping[str, float]) -> Result:
        """A result that holds the user's parameters, all or none, for analyses to be added to."""
        names = self.model.parameter_names if given else []
        parameters = {
            "name": pd.Series(names, dtype=str),
            "estimate": parameter_vector(names, given),
            "std_error": np.full(len(names), np.nan),
            "status": pd.Series(["given"] * len(names), dtype=str),
        }
        tables = {"parameters": pd.DataFrame(parameters)}
        return self._with_model(Result(self.name, np.nan, [], [], tables, {}, {}, {}))

    def plan_analyses(
        self, sections: Sequence[Mapping[str, Any]], given: Mapping[str, float] | None
    ) -> list[PlannedAnalysis]:
        """Check the keys of each ``[[analysis]]``, and list every problem at once.

        `given` holds the run's parameters, or is None if they are to be estimated.
        """
        kinds = (*self.analyses, *USER_ANALYSES[self.name].values())
        planned: list[PlannedAnalysis] = []
        unnamed: Counter[str] = Counter()
        with ErrorCollector() as problems, threadpool_limits(1):
            for number, keys in enumerate(sections, 1):
                with problems.noted(f"In analysis {number}: "):
                    analysis = read_listed_section(keys, kinds)
                    unnamed[analysis.kind] += analysis.name is None
                    count = unnamed[analysis.kind]
                    name = analysis.name or analysis.kind + (f"_{count}" if count > 1 else "")
                    planned.append(PlannedAnalysis.of(name, analysis, self.model, given))
        check_names(planned, self._reserved_names(), {})
        return planned

    def check_result(self, result: Result) -> None:
        """Refuse a result that cannot be this model's."""
        names = list(result.parameters.index)
        if result.model != self.name or (names and names != self.model.parameter_names):
            raise InputError("That result has other parameters than this problem. Pass its own.")

    def _findings(
        self, planned: PlannedAnalysis, result: Result, pool: Pool | None, listener: Listener
    ) -> Findings:
        stage, analysis = f"analysis {planned.name}", planned.analysis
        listener(Progress(stage))
        if not isinstance(planned.plan, Simulation):
            return planned.plan
        assert pool is not None
        point: Floats = np.zeros(0)
        is_estimate, draws = False, 0
        if isinstance(analysis, AtParameters):
            values = result.parameters["estimate"].to_dict() | analysis.parameters
            point, draws = parameter_vector(self.model.parameter_names, values), analysis.draws
            is_estimate = result.is_estimated and not analysis.parameters
        context = self.context_type(
            self.model,
            result,
            point,
            is_estimate,
            draws,
            pool,
            lambda done, left, unit: listener(Progress(stage, done, left, unit=unit)),
            json.dumps([planned.settings, planned.inputs]),
        )
        found = planned.plan.compute(context)
        found.warnings += context.warnings
        found.notes += context.notes
        return found

    def _reserved_names(self) -> list[str]:
        return ["parameters", "covariance", *self.own_tables, *self.model.data_tables]

    def _with_model(self, result: Result) -> Result:
        """The result with all that was known before the search: tables, settings and warnings."""
        model = self.model
        result = replace(
            result,
            warnings=[*result.warnings, *model.warnings],
            notes=[*model.notes, *result.notes],
            tables=model.dated(result.tables | {k: t.copy() for k, t in model.data_tables.items()}),
            job={"model": self.name, "seed": model.seed, **model.settings},
            versions=package_versions(),
            people_by_term=model.people_by_term(),
        )
        return self.with_people_by_row(result)
