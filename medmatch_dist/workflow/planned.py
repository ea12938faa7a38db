"""An analysis that has been checked, and its entry in a result."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from medmatch_dist.errors import InputError, listing
from medmatch_dist.result import Result, jsonable
from medmatch_dist.settings import changed_keys
from medmatch_dist.workflow.analysis import Analysis, Findings, Simulation


@dataclass(frozen=True, eq=False)
class Item:
    """An analysis with its plan.

    Attributes:
        inputs: SHA-256 of each further table that it read.
        remarks: On how those were read.
    """

    name: str
    analysis: Analysis
    plan: Findings | Simulation
    inputs: dict[str, str]
    remarks: list[str]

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

    def add_to(self, result: Result, found: Findings, seconds: float) -> Result:
        """Its tables take the place of any of its earlier ones."""
        captions = self.analysis.captions
        record: dict[str, Any] = {
            "title": self.analysis.title,
            "settings": self.settings,
            "inputs": self.inputs,
            "tables": {self.table_name(s): captions[s]._asdict() for s in found.tables},
            "figures": [f | {"table": self.table_name(f["table"])} for f in found.figures],
            "warnings": [f"{self.name}: {warning}" for warning in dict.fromkeys(found.warnings)],
            "notes": list(dict.fromkeys([*self.remarks, *found.notes])),
            "seconds": round(seconds, 1),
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


def check_names(items: Sequence[Item], taken: Iterable[str], saved: Mapping[str, Any]) -> None:
    """No two tables may share a file, counting those of the `saved` analyses that will stay."""
    names, tables = [item.name for item in items], list(dict.fromkeys(taken))
    tables += [t for name, record in saved.items() if name not in names for t in record["tables"]]
    tables += [item.table_name(suffix) for item in items for suffix in item.analysis.captions]
    if twice := [
        n for group in (names, tables) for n, count in Counter(group).items() if count > 1
    ]:
        raise InputError(
            f"Two analyses or tables would be named {listing(dict.fromkeys(twice), 3)}. Change "
            "analysis.name."
        )
