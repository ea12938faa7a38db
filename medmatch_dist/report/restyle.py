"""Giving a finished result other labels, digits or suppression, and checking the labels' names."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import PurePath
from typing import Any

from medmatch_dist.errors import InputError, suggest
from medmatch_dist.report import warning_kinds as kinds
from medmatch_dist.report.labels import Labels
from medmatch_dist.report.settings import Report
from medmatch_dist.result import Result
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.term_names import plain_levels


def with_settings(result: Result, settings: Report) -> Result:
    """Return the result with these settings, and a warning for each label that names nothing.

    It is no error, because an analysis's names are known only after the search, which may take
    hours. The result itself is returned if nothing changes.
    """
    warnings = [each for each in result.warnings if each.code != kinds.UNKNOWN_LABEL.code]
    warnings += _unknown_names(settings.labels, [result])
    if settings == Report.of(result) and warnings == result.warnings:
        return result
    return replace(result, warnings=warnings, job=result.job | {"report": settings.model_dump()})


def restyled(
    results: Mapping[str, Result],
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    min_cell: int | None = None,
) -> dict[str, Result]:
    """Return the runs with whichever of these settings are given. Labels are added to their own.

    A label may also head a run's column. One that names nothing in any run is an error.
    """
    given: dict[str, Any] = {"labels": dict(labels or {}), "digits": digits, "min_cell": min_cell}
    given = {key: value for key, value in given.items() if value is not None}
    new = Report(**given)
    if unknown := _unknown_names(new.labels, results.values(), results):
        raise InputError("\n".join(unknown))
    changed = {}
    for run, result in results.items():
        old = Report.of(result)
        keys = old.model_dump() | given | {"labels": old.labels | new.labels}
        is_same = keys == old.model_dump()
        changed[run] = result if is_same else replace(result, job=result.job | {"report": keys})
    return changed


def _unknown_names(
    names: Iterable[str], results: Iterable[Result], runs: Iterable[str] = ()
) -> list[CodedWarning]:
    """Return a warning for each name that no table of these results would look up."""
    if not (names := list(names)):
        return []
    known = {name for run in runs for name in (run, PurePath(run).name)}
    for result in results:
        labels = Labels(result, {})
        for table in result.tables.values():
            for name, column in table.items():
                labels.heading(name)
                if column.dtype.kind not in "fi":
                    labels.of_cells(table, name)
        known |= labels.asked
    plain = set(map(plain_levels, known))
    shortest_first = sorted(known, key=lambda name: (len(name), name))
    return [
        kinds.UNKNOWN_LABEL(name=name, suggestion=suggest(name, shortest_first))
        for name in names
        if plain_levels(name) not in plain
    ]
