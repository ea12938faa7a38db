"""A result as it may be shown under `min_cell`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.errors import listing
from medmatch_dist.report import warning_kinds as kinds
from medmatch_dist.report.disclosure.counts import (
    blanked,
    counts_of_people,
    is_few,
    thick_part,
    with_second_blank,
)
from medmatch_dist.report.disclosure.decision import decide
from medmatch_dist.report.disclosure.groups import Population, populations
from medmatch_dist.report.disclosure.hidden import Row
from medmatch_dist.report.disclosure.rare_terms import RareTerms
from medmatch_dist.report.disclosure.texts import masked
from medmatch_dist.report.sample_sizes import all_sample_sizes
from medmatch_dist.report.settings import Report
from medmatch_dist.result import Result
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.people import SAMPLE_SIZES, Sentence
from medmatch_dist.workflow.small_cells import SmallCells

_NAMES_OF_GROUPS = {"market", "location", "group"}
_IN_SENTENCES = {
    Sentence.PEOPLE: ("residents", "patients"),
    Sentence.PHYSICIANS: ("physicians",),
    Sentence.CHOICES: ("choices",),
}


def min_cell_of(result: Result) -> int:
    """Return the ``min_cell`` of the job that produced this result."""
    return Report.of(result).min_cell


def suppressed(result: Result, min_cell: int) -> Result:
    """Return the result with counts below `min_cell` hidden in its tables, notes and warnings.

    Its diagnostic ``sample_sizes`` has the totals that its sentences may give.
    """
    if min_cell <= 1:
        return result
    release = _Release(result, min_cell)
    analyses, shown = {}, dict[CodedWarning, CodedWarning]()
    for name, record in result.analyses.items():
        warnings = release.masked_warnings(record["warnings"], record)
        notes = release.texts(record["notes"], record)
        analyses[name] = record | {"warnings": warnings, "notes": notes}
        shown |= dict(zip(record["warnings"], warnings, strict=True))
    own = release.masked_warnings(result.warnings, {})
    note = f"Rows that rest on fewer than {min_cell} people, or would give those away, are blank."
    return replace(
        result,
        tables=release.tables(),
        warnings=[*map(shown.get, result.warnings, own), *release.warnings()],
        notes=[note, *release.texts(result.notes, {})],
        analyses=analyses,
        diagnostics=release.diagnostics(),
        people_by_row=None,
    )


class _Release:
    """What is hidden in one result."""

    def __init__(self, result: Result, min_cell: int) -> None:
        self._result, self._min_cell = result, min_cell
        self._analysis_of = {t: each for each in result.analyses.values() for t in each["tables"]}
        self._rare = {
            name: self._rare_terms(self._analysis_of.get(name, {})) for name in result.tables
        }
        self._declared = {name: self._small_cells(name) for name in result.tables}
        self._counts = {
            name: counts_of_people(table, self._declared[name].counts)
            for name, table in result.tables.items()
            if not self._declared[name].smooth
        }
        record = result.people_by_row or {"tables": {}, "arrays": {}}
        people = list(populations(record, min_cell))
        small, few = self._small_rows(people)
        rare = [
            (name, row)
            for name, table in result.tables.items()
            for row in np.flatnonzero(self._rare[name].rows(table)).tolist()
        ]
        self._users, self._unrecorded = [], []
        for name, counts in self._counts.items():
            if name not in record["tables"]:
                if counts.size or _NAMES_OF_GROUPS & set(result.tables[name]):
                    self._unrecorded.append(name)
            elif record["tables"][name] is None and counts.size:
                self._users.append(name)
        self._blanks = decide(people, min_cell, [*small, *rare], few).blanks
        self._hides_people = bool(small or {row for row, _ in self._blanks} - set(rare))

    def _rare_terms(self, analysis: Mapping[str, Any]) -> RareTerms:
        groups = self._result.job.get("spec", {}).get("human_capital_sd_by")
        counts = self._result.people_by_term or {}, analysis.get("people_by_term", {})
        return RareTerms(self._min_cell, groups, *counts)

    def _small_cells(self, name: str) -> SmallCells:
        about = self._analysis_of.get(name, {}).get("tables", {}).get(name, {})
        saved = about.get("small_cells", {"smooth": "density" in self._result.tables[name]})
        return SmallCells(tuple(saved.get("counts", ())), saved["smooth"])

    def _small_rows(self, people: list[Population]) -> tuple[list[Row], dict[str, set[Row]]]:
        """The rows with a small count in any column, and those for each declared column.

        Columns are taken for counts by their names only in rows that do not name their people.
        """
        named = defaultdict(list)
        for statement in (s for population in people for s in population.statements):
            if statement.row >= 0 and not {"is_public", "chain"} & statement.options.keys():
                named[statement.table].append(statement.row)
        recorded = (self._result.people_by_row or {}).get("tables", {})
        small, few = [], defaultdict[str, set[Row]](set)
        for name, counts in self._counts.items():
            is_small = is_few(counts.to_numpy(), self._min_cell)
            declared = is_small[:, counts.columns.isin(self._declared[name].counts)].sum(axis=1) > 0
            flags = is_small.sum(axis=1) > 0
            flags[named[name]] = declared[named[name]]
            if recorded.get(name, ()) is None:
                flags = with_second_blank(flags, counts)
            small += [(name, row) for row in np.flatnonzero(flags).tolist()]
            for column in set(self._declared[name].counts) & set(counts):
                rows = np.flatnonzero(is_few(counts[column].to_numpy(), self._min_cell))
                few[column] |= {(name, row) for row in rows.tolist()}
        return small, few

    def tables(self) -> dict[str, pd.DataFrame]:
        blanks: defaultdict[str, defaultdict[tuple[str, ...], list[int]]]
        blanks = defaultdict(lambda: defaultdict(list))
        for (name, row), columns in sorted(self._blanks):
            blanks[name][columns].append(row)
        tables = {}
        for name, table in self._result.tables.items():
            if self._hides_people and name in self._unrecorded:
                blanks[name][()] = list(range(len(table)))
            if {"min", "max"} <= set(table):  # each is one person's value
                table = table.assign(min=np.nan, max=np.nan)
            table = self._rare[name].without_columns(table)
            for columns, rows in blanks[name].items():
                table = blanked(table, np.isin(np.arange(len(table)), rows), columns)
            if self._declared[name].smooth:
                table = thick_part(table, self._min_cell, self._declared[name], self._hides_people)
            tables[name] = table
        return tables

    def diagnostics(self) -> dict[str, Any]:
        """The result's own, with the sample's sizes, which a table with blanks no longer gives."""
        shown = dict(self._result.diagnostics)
        hidden = {row for (table, row), _ in self._blanks if table == SAMPLE_SIZES}
        names = {name for row, own in _IN_SENTENCES.items() if row in hidden for name in own}
        if "choices" in names or (self._hides_people and "markets" in self._unrecorded):
            shown.pop("choices", None)
        shown["sample_sizes"] = {
            part: {name: size for name, size in sizes.items() if name not in names}
            for part, sizes in all_sample_sizes(self._result).items()
        }
        return shown

    def texts(self, texts: Sequence[str], analysis: Mapping[str, Any]) -> list[str]:
        rare = self._rare_terms(analysis)
        return [masked(rare.masked(text), self._min_cell, self._hides_people) for text in texts]

    def masked_warnings(
        self, warnings: list[CodedWarning], analysis: Mapping[str, Any]
    ) -> list[CodedWarning]:
        return list(map(CodedWarning.reworded, warnings, self.texts(warnings, analysis)))

    def warnings(self) -> list[CodedWarning]:
        """What the reader of the report must know about the limits of its suppression."""
        warnings = []
        if self._hides_people and self._unrecorded:
            warnings.append(kinds.ALL_ROWS_BLANK(tables=listing(self._unrecorded)))
        if self._hides_people and self._users:
            warnings.append(kinds.OWN_ROWS_UNCHECKED(tables=listing(self._users)))
        if self._result.is_estimated and self._result.people_by_term is None:
            warnings.append(kinds.RARE_TERMS_SHOWN())
        return warnings
