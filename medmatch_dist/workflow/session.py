"""An estimate and its analyses, on one set of workers."""

import json
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.arrays import Floats
from medmatch_dist.data.sources import Sources
from medmatch_dist.errors import InputError, Problems
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Host
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.versions import package_versions
from medmatch_dist.settings import read_entry
from medmatch_dist.workflow.analysis import Analysis, AtParameters, Bench, Findings, Simulation
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.planned import Item, check_names


class Checked(Protocol):
    """A model on checked data."""

    seed: int
    sources: Sources
    notes: list[str]
    warnings: list[str]

    @property
    def parameter_names(self) -> list[str]: ...

    @property
    def settings(self) -> dict[str, Any]:
        """Its sections of a job file, with defaults filled in."""

    @property
    def data_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of a result that need no parameters. One is ``markets``."""


Model = TypeVar("Model", bound=Checked)


class Session(ABC, Generic[Model]):
    """What jobs and problems do with a model.

    Attributes:
        name: The job file's ``model``.
        kinds: Its analyses.
        own_tables: All that an estimation can give, whose names no analysis may take.
    """

    name: ClassVar[str]
    kinds: ClassVar[tuple[type[Analysis], ...]]
    own_tables: ClassVar[tuple[str, ...]]
    bench: ClassVar[type[Bench]] = Bench

    def __init__(self, model: Model) -> None:
        self.model = model

    def compile(self) -> None:
        """Any kernels, once, in the driver, so that the workers find them in the cache."""

    @abstractmethod
    def forecast(self) -> Forecast: ...

    @abstractmethod
    def equip(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        """Give the pool the markets. `result` is an earlier one of the same job."""

    @abstractmethod
    def estimate(self, pool: Pool, listener: Listener) -> Result: ...

    def carry_out(
        self,
        result: Result | None,
        items: Sequence[Item],
        host: Host,
        keep: Callable[[Result], None] = lambda _: None,
    ) -> Result:
        """Estimate unless there is a `result`, then add each analysis. `keep` sees each stage's."""
        check_names(items, self._taken(), {} if result is None else result.analyses)
        began = time.monotonic()
        plans = [item.plan for item in items if isinstance(item.plan, Simulation)]
        with ExitStack() as stack:
            pool = None
            if result is None or plans:
                if host.placement.address is None:
                    self.forecast().check_room(host.placement.local_workers)
                host.report(Progress("compiling"))
                self.compile()
                added = {name: held for plan in plans for name, held in plan.markets.items()}
                pool = stack.enter_context(host.workers(added))
            stack.enter_context(threadpool_limits(1))
            if pool is not None:
                self.equip(pool, result, host.report)
            if result is None:
                assert pool is not None
                result = self.estimate(pool, host.report)
                spent = {"workers": pool.largest, "seconds": round(time.monotonic() - began, 1)}
                result = self._with_model(replace(result, work=result.work | spent))
                keep(result)
            for item in items:
                began = time.monotonic()
                found = self._findings(item, result, pool, host.report)
                result = item.add_to(result, found, time.monotonic() - began)
                keep(result)
        return result

    def unestimated(self, given: Mapping[str, float]) -> Result:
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

    def read_agenda(
        self, entries: Sequence[Mapping[str, Any]], known: Mapping[str, float] | None
    ) -> list[Item]:
        """Check each analysis. `known` is the run's parameters, or None if to be estimated."""
        items: list[Item] = []
        seen: Counter[str] = Counter()
        with Problems() as problems, threadpool_limits(1):
            for number, keys in enumerate(entries, 1):
                with problems.noted(f"In analysis {number}: "):
                    analysis = read_entry(keys, self.kinds)
                    seen[analysis.kind] += analysis.name is None
                    count = seen[analysis.kind]
                    name = analysis.name or analysis.kind + f"_{count}" * (count > 1)
                    items.append(self._item(name, analysis, known))
        check_names(items, self._taken(), {})
        return items

    def _item(self, name: str, analysis: Analysis, known: Mapping[str, float] | None) -> Item:
        model, analysis = self.model, analysis.model_copy(update={"name": name})
        if isinstance(analysis, AtParameters):
            stand_in = dict.fromkeys(model.parameter_names, 1.0) if known is None else known
            parameter_vector(model.parameter_names, {**stand_in, **analysis.parameters})
        model.sources.hashes.clear()
        read = len(model.sources.tables)
        plan = analysis.plan(model)
        return Item(name, analysis, plan, dict(model.sources.hashes), model.sources.remarks(read))

    def _findings(
        self, item: Item, result: Result, pool: Pool | None, listener: Listener
    ) -> Findings:
        stage, analysis = f"analysis {item.name}", item.analysis
        listener(Progress(stage))
        if not isinstance(item.plan, Simulation):
            return item.plan
        assert pool is not None
        point: Floats = np.zeros(0)
        is_estimate, draws = False, 0
        if isinstance(analysis, AtParameters):
            values = result.parameters["estimate"].to_dict() | analysis.parameters
            point, draws = parameter_vector(self.model.parameter_names, values), analysis.draws
            is_estimate = result.is_estimated and not analysis.parameters
        bench = self.bench(
            self.model,
            result,
            point,
            is_estimate,
            draws,
            pool,
            lambda done, left, unit: listener(Progress(stage, done, left, unit=unit)),
            json.dumps([item.settings, item.inputs]),
        )
        found = item.plan.run(bench)
        found.warnings += bench.warnings
        found.notes += bench.notes
        return found

    def check_own(self, result: Result) -> None:
        names = list(result.parameters.index)
        if result.model != self.name or (names and names != self.model.parameter_names):
            raise InputError("That result has other parameters than this problem. Pass its own.")

    def _taken(self) -> list[str]:
        return ["parameters", "covariance", *self.own_tables, *self.model.data_tables]

    def _with_model(self, result: Result) -> Result:
        model = self.model
        return replace(
            result,
            warnings=[*result.warnings, *model.warnings],
            notes=[*model.notes, *result.notes],
            tables=result.tables | {k: table.copy() for k, table in model.data_tables.items()},
            job={"model": self.name, "seed": model.seed, **model.settings},
            versions=package_versions(),
        )
