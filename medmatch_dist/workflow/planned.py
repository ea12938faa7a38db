"""Analyses whose input has been checked, and how their findings enter a result."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from medmatch_dist import windows
from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.errors import InputError, listing
from medmatch_dist.result import Result, jsonable
from medmatch_dist.settings import changed_keys
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import Analysis, AtParameters, Findings, Simulation
from medmatch_dist.workflow.model import BaseModel
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.people import SAMPLE_SIZES, with_tables


@dataclass(frozen=True, eq=False)
class PlannedAnalysis:
    """An analysis with its findings, or with the simulation that will give them.

    Attributes:
        inputs: SHA-256 of each further table that it read.
        remarks: Choices that were made in reading those tables.
        input_warnings: Doubts about the columns and formulas that it reads, less those that the
            model has raised already. Each starts with the analysis's name.
    """

    name: str
    analysis: Analysis
    plan: Findings | Simulation
    inputs: dict[str, str]
    remarks: list[str]
    input_warnings: list[CodedWarning]

    @classmethod
    def of(
        cls, name: str, analysis: Analysis, model: BaseModel[Any], given: Mapping[str, float] | None
    ) -> Self:
        """Check it. `given` holds the run's parameters, or is None if they are to be estimated."""
        analysis = analysis.model_copy(update={"name": name})
        if isinstance(analysis, AtParameters):
            values = dict.fromkeys(model.parameter_names, 1.0) if given is None else given
            parameter_vector(model.parameter_names, {**values, **analysis.parameters})
        sources = model.sources
        sources.hashes.clear()
        already_read = len(sources.tables)
        with collected_warnings() as found:
            plan = analysis.plan(model)
        for subject in model.input_warnings.by_subject:
            found.by_subject.pop(subject, None)
        warnings = [text.prefixed(name) for text in found.texts]
        remarks = sources.remarks(already_read)
        return cls(name, analysis, plan, dict(sources.hashes), remarks, warnings)

    @property
    def settings(self) -> dict[str, Any]:
        return jsonable(self.analysis.model_dump())

    @property
    def warnings(self) -> list[CodedWarning]:
        """The doubts that are clear before any estimate."""
        return self._warnings(self.plan if isinstance(self.plan, Findings) else Findings())

    def _warnings(self, found: Findings) -> list[CodedWarning]:
        own = (warning.prefixed(self.name) for warning in dict.fromkeys(found.warnings))
        return [*self.input_warnings, *own]

    def table_name(self, suffix: str) -> str:
        return f"{self.name}_{suffix}" if suffix else self.name

    def is_in(self, result: Result, min_cell: int = 0) -> bool:
        """Whether the result already holds this analysis, from the same settings and tables.

        Under a `min_cell`, it must also say which people are behind the analysis's rows.
        """
        saved = result.analyses.get(self.name)
        if saved is None or saved["inputs"] != self.inputs:
            return False
        if min_cell > 1 and saved["tables"].keys() - (result.people_by_row or {}).get("tables", ()):
            return False
        chosen = self.analysis.model_dump(exclude_defaults=True)
        return not any(changed_keys(self.settings, saved["settings"], chosen))

    def add_to(self, result: Result, found: Findings, seconds: float) -> Result:
        """The result with these findings, in place of any earlier ones under the same name."""
        captions = self.analysis.captions
        record: dict[str, Any] = {
            "title": self.analysis.title,
            "settings": self.settings,
            "inputs": self.inputs,
            "tables": {self.table_name(s): captions[s].record() for s in found.tables},
            "figures": [f | {"table": self.table_name(f["table"])} for f in found.figures],
            "warnings": self._warnings(found),
            "notes": list(dict.fromkeys([*self.remarks, *found.notes])),
            "seconds": round(seconds, 1),
        }
        if found.people_by_term:
            record["people_by_term"] = dict(found.people_by_term)
        old = result.analyses.get(self.name, {"tables": {}, "warnings": []})
        warnings = [w for w in result.warnings if w not in old["warnings"]]
        tables = {name: table for name, table in result.tables.items() if name not in old["tables"]}
        people = {self.table_name(s): found.people.get(s, ()) for s in found.tables}
        return replace(
            result,
            people_by_row=with_tables(result.people_by_row, people, [*tables, SAMPLE_SIZES]),
            tables=tables | {self.table_name(s): table.copy() for s, table in found.tables.items()},
            warnings=[*warnings, *record["warnings"]],
            analyses=result.analyses | {self.name: record},
        )


def check_names(
    planned: Sequence[PlannedAnalysis], reserved: Iterable[str], saved: Mapping[str, Any]
) -> None:
    """No two tables may share a file, counting those of the `saved` analyses that will stay."""
    names, tables = [each.name for each in planned], list(dict.fromkeys(reserved))
    tables += [t for name, record in saved.items() if name not in names for t in record["tables"]]
    tables += [each.table_name(suffix) for each in planned for suffix in each.analysis.captions]
    twice = [n for group in (names, tables) for n, count in Counter(group).items() if count > 1]
    if twice:
        raise InputError(
            f"Two analyses or tables would be named {listing(dict.fromkeys(twice), 3)}. Change "
            "analysis.name."
        )
    for table in tables:
        if problem := windows.name_problem(table):
            raise InputError(
                f"The table {table!r} cannot be saved: {problem}. Change analysis.name."
            )
