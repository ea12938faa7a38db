"""Analyses from a job's keys to entries in a result."""

import json
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from threadpoolctl import threadpool_limits

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.analyses.base import Analysis, AtParameters, Findings, Simulation
from medmatch_dist.match.analyses.bench import Bench
from medmatch_dist.match.model import Model
from medmatch_dist.match.parameters import parameter_vector
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.pool import Pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.settings import changed_keys, read_entry

# An estimation's own, which may not all exist yet when a name is checked.
_CORE_TABLES = [
    "parameters",
    "covariance",
    "ratios",
    "willingness_to_pay",
    "sensitivity",
    "overidentification",
    "first_step",
    "moments",
    "search",
]


@dataclass(frozen=True, eq=False)
class Item:
    """An analysis that has been checked against the model.

    Attributes:
        inputs: SHA-256 of each further table that it read.
    """

    name: str
    analysis: Analysis
    plan: Findings | Simulation
    inputs: dict[str, str]

    @property
    def settings(self) -> dict[str, Any]:
        return jsonable(self.analysis.model_dump())

    def table_name(self, suffix: str) -> str:
        return f"{self.name}_{suffix}" if suffix else self.name

    def is_in(self, result: Result) -> bool:
        """Whether the result holds it, from the same settings and tables."""
        saved = result.analyses.get(self.name)
        if saved is None or saved["inputs"] != self.inputs:
            return False
        chosen = self.analysis.model_dump(exclude_defaults=True)
        return not any(changed_keys(self.settings, saved["settings"], chosen))

    def add_to(self, result: Result, model: Model, pool: Pool | None, listener: Listener) -> Result:
        """Run it, and put its tables in place of any of its earlier ones."""
        began, stage = time.monotonic(), f"analysis {self.name}"
        listener(Progress(stage))
        found = self.plan
        if isinstance(found, Simulation):
            assert pool is not None and isinstance(self.analysis, AtParameters)
            given = self.analysis.parameters
            bench = Bench(
                model,
                result,
                _point(model, result.parameters["estimate"].to_dict(), given),
                "search" in result.tables and not given,
                self.analysis.draws,
                pool,
                lambda done, left, unit: listener(Progress(stage, done, left, unit=unit)),
                json.dumps([self.settings, self.inputs]),
            )
            found = found.run(bench)
            found.warnings += bench.warnings
            found.notes += bench.notes
        captions = self.analysis.captions
        record: dict[str, Any] = {
            "title": self.analysis.title,
            "settings": self.settings,
            "inputs": self.inputs,
            "tables": {self.table_name(s): captions[s]._asdict() for s in found.tables},
            "figures": [f | {"table": self.table_name(f["table"])} for f in found.figures],
            "warnings": [f"{self.name}: {warning}" for warning in found.warnings],
            "notes": list(dict.fromkeys(found.notes)),
            "seconds": round(time.monotonic() - began, 1),
        }
        old = result.analyses.get(self.name, {"tables": {}, "warnings": []})
        warnings = [w for w in result.warnings if w not in old["warnings"]]
        tables = {name: table for name, table in result.tables.items() if name not in old["tables"]}
        return replace(
            result,
            tables=tables | {self.table_name(s): table.copy() for s, table in found.tables.items()},
            warnings=[*warnings, *record["warnings"]],
            analyses=result.analyses | {self.name: record},
        )


def read_agenda(
    model: Model, entries: Sequence[Mapping[str, Any]], known: Mapping[str, float] | None
) -> list[Item]:
    """Check each analysis. `known` is the run's parameters, or None if they will be estimated."""
    items: list[Item] = []
    seen: Counter[str] = Counter()
    for number, keys in enumerate(entries, 1):
        try:
            analysis = read_entry(keys, ANALYSES)
            seen[analysis.kind] += analysis.name is None
            name = analysis.name or analysis.kind + f"_{seen[analysis.kind]}" * (
                seen[analysis.kind] > 1
            )
            analysis = analysis.model_copy(update={"name": name})
            if isinstance(analysis, AtParameters):
                stand_in = dict.fromkeys(model.design.parameters, 1.0)
                _point(model, stand_in if known is None else known, analysis.parameters)
            model.sources.hashes.clear()
            with threadpool_limits(1):
                plan = analysis.plan(model)
            items.append(Item(name, analysis, plan, dict(model.sources.hashes)))
        except InputError as error:
            raise InputError(f"In analysis {number}: {error}") from None
    check_names(items, model, {})
    return items


def check_names(items: Sequence[Item], model: Model, saved: Mapping[str, Any]) -> None:
    """No two tables may share a file, counting those of the `saved` analyses that will stay."""
    names = [item.name for item in items]
    tables = [*_CORE_TABLES, *model.data_tables]
    tables += [t for name, record in saved.items() if name not in names for t in record["tables"]]
    tables += [item.table_name(suffix) for item in items for suffix in item.analysis.captions]
    if twice := [
        n for group in (names, tables) for n, count in Counter(group).items() if count > 1
    ]:
        raise InputError(
            f"Two analyses or tables would be named {listing(dict.fromkeys(twice), 3)}. Change "
            "analysis.name."
        )


def _point(model: Model, known: Mapping[str, float], given: Mapping[str, float]) -> Floats:
    return parameter_vector(model.design.parameters, {**known, **given})
