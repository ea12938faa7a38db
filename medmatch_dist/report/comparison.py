"""Tables that put several runs side by side."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from medmatch_dist.report.assumptions import comparison_note
from medmatch_dist.report.changes import reference_note
from medmatch_dist.report.labels import Labels, capitalised
from medmatch_dist.report.settings import Report
from medmatch_dist.report.tables.layout import Entry, Layout, Row, body_rows
from medmatch_dist.report.tables.notes import method
from medmatch_dist.report.tables.numbers import NO_ERROR, UNBOUNDED, Format, usual_digits
from medmatch_dist.report.text import Number, cell
from medmatch_dist.result import Result
from medmatch_dist.stats.normal import NORMAL_95

# The tables that are compared, each with the words that go before the names of its rows.
_COMPARED = {
    "parameters": "",
    "willingness_to_pay": "dollars for ",
    "elasticities": "elasticity of ",
}
_PANELS = {"willingness_to_pay": "Willingness to pay", "elasticities": "Elasticities to the wage"}


def tidy_comparison(results: Mapping[str, Result]) -> pd.DataFrame:
    """Return a table with a row for each quantity and run, at full precision."""
    rows = []
    for table, prefix in _COMPARED.items():
        by_run = {run: _rows(result, table) for run, result in results.items()}
        rows += [
            (run, prefix + name, *own[name])
            for name in _merged(by_run.values())
            for run, own in by_run.items()
            if name in own
        ]
    summaries = pd.DataFrame(map(_summary, results.values()), list(results), dtype=float)
    for name, values in summaries.items():
        rows += [(run, name, value, math.nan, "") for run, value in values.dropna().items()]
    return pd.DataFrame(rows, columns=["run", "name", "estimate", "std_error", "status"])


def _summary(result: Result) -> dict[str, float]:
    return {
        "objective": result.objective,
        "log likelihood": result.log_likelihood,
        "markets": len(result.tables.get("markets", ())),
        "warnings": len(result.warnings),
    }


def _rows(result: Result, table: str) -> dict[str, tuple[float, float, str]]:
    """Return the estimate, the standard error and the status of each row of a run's table."""
    rows = {}
    for row in result.tables.get(table, pd.DataFrame()).to_dict("records"):
        status = row.get("status", "")
        if table == "willingness_to_pay" and _is_unbounded(row, result):
            status = UNBOUNDED
        rows[row["name"]] = row["estimate"], row["std_error"], status
    return rows


def _is_unbounded(dollars: Mapping[str, Any], result: Result) -> bool:
    """Whether a dollar value's interval has an infinite end. The earliest runs saved none."""
    if "lower" in dollars:
        return math.isinf(dollars["lower"]) or math.isinf(dollars["upper"])
    salary = result.parameters.loc[dollars["relative_to"]]
    return bool(salary["estimate"] < NORMAL_95 * salary["std_error"])


def _merged(runs: Iterable[Iterable[str]]) -> list[str]:
    """List the names of all runs. One that an earlier run lacks joins those of its own part."""
    merged: list[str] = []
    for names in runs:
        place, is_first = len(merged), not merged
        for name in names:
            if name in merged:
                place = merged.index(name) + 1
                continue
            part = name.partition(":")[0]
            alike = [k for k, other in enumerate(merged) if other.partition(":")[0] == part]
            if alike and not is_first:
                place = alike[-1] + 1
            merged.insert(place, name)
            place += 1
    return merged


def unbounded_note(tidy: pd.DataFrame) -> str:
    """Explain the mark on dollar values, if any has it."""
    if not (tidy["status"] == UNBOUNDED).any():
        return ""
    return (
        f"A dollar value marked {UNBOUNDED} has no finite 95% interval, because the salary "
        "coefficient could be zero or the data do not bound that term."
    )


def side_by_side(tidy: pd.DataFrame) -> pd.DataFrame:
    """Reshape the tidy table to a column for each run, with standard errors under the estimates."""

    def beneath(error: float, status: str) -> str:
        if status in NO_ERROR:
            return f"({status})"
        return "" if math.isnan(error) else f"({cell(error)})"

    # Every run has a count of warnings, so those rows give the order of the runs.
    runs, rows = list(dict.fromkeys(tidy["run"][::-1]))[::-1], []
    for name, part in tidy.groupby("name", sort=False):
        values = part.set_index("run").reindex(runs)
        estimates = ["" if math.isnan(value) else cell(value) for value in values["estimate"]]
        errors = list(map(beneath, values["std_error"], values["status"]))
        lines = (name, estimates), ("", errors)
        rows += [[label, *map(Number, texts)] for label, texts in lines if any(texts)]
    return pd.DataFrame(rows, columns=["", *runs], dtype=object)


def comparison_layout(
    results: Mapping[str, Result], sizes: Mapping[str, Mapping[str, int]]
) -> Layout:
    """Lay out a column for each run, for a manuscript. `sizes` has each run's `sample_sizes`.

    A label that one run gives serves all. Where two disagree, or on digits, the earlier run wins.
    """
    settings = [Report.of(result) for result in results.values()]
    own = {name: label for each in reversed(settings) for name, label in each.labels.items()}
    digits = next((each.digits for each in settings if each.digits is not None), None)
    entries = [entry for name in _COMPARED for entry in _entries(results, name, own, digits)]

    foot: dict[str, list[str]] = {}
    for column, (run, result) in enumerate(results.items()):
        figures = {name: Format(0).number(size) for name, size in sizes[run].items()}
        if "moments" in result.tables:
            figures["moments"] = Format(0).number(len(result.tables["moments"]))
        criteria = {"objective": result.objective, "log likelihood": result.log_likelihood}
        figures |= {k: Format(2).number(v) for k, v in criteria.items() if not math.isnan(v)}
        for name, figure in figures.items():
            foot.setdefault(capitalised(name), [""] * len(results))[column] = figure
    header = [f"{own.get(run, run)}\n({number})" for number, run in enumerate(results, 1)]
    rows = [*body_rows(entries), *(Row("foot", [name, *row]) for name, row in foot.items())]
    return Layout(["", *header], [False] + [True] * len(results), rows).noted(
        "Standard errors are in parentheses.",
        unbounded_note(tidy_comparison(results)),
        *_by_column([_references(result, own) for result in results.values()]),
        *_by_column([_how_estimated(result) for result in results.values()]),
        comparison_note(results),
    )


def _entries(
    results: Mapping[str, Result], table: str, own: Mapping[str, str], digits: int | None
) -> list[Entry]:
    """Return a row for each name that any run has in this table, panel by panel."""
    entries: dict[tuple[str, str, str], tuple[int, Entry]] = {}
    alike = [result.tables[table] for result in results.values() if table in result.tables]
    if digits is None:
        digits = usual_digits(error for each in alike for error in each["std_error"])
    for column, result in enumerate(results.values()):
        labels = Labels(result, own)
        texts = labels.of_names([n for t in alike for n in t["name"]], table == "parameters")
        for name, (value, error, status) in _rows(result, table).items():
            part = labels.part(name)
            panel = _PANELS.get(table) or (part.panel if part else "Parameters")
            order = labels.panels.index(panel) if panel in labels.panels else 0
            # Salary has one row for each unit that the runs give it, since its label has the unit.
            empty = order, Entry(panel, [texts[name]], [[]] * len(results))
            _, entry = entries.setdefault((result.model, name, texts[name]), empty)
            style = Format.of(value, error, digits, table == "willingness_to_pay")
            entry.cells[column] = style.with_error(value, error, status)
    models = [model for model, _, _ in entries]
    place = {name: k for k, name in enumerate(_merged(each["name"] for each in alike))}
    ordered = sorted(
        entries, key=lambda key: (models.index(key[0]), entries[key][0], place[key[1]])
    )
    return [entries[key][1] for key in ordered]


def _how_estimated(result: Result) -> str:
    return f"Estimated by {method(result)}." if result.is_estimated else "Not estimated."


def _references(result: Result, own: Mapping[str, str]) -> str:
    names = result.tables["parameters"]["name"] if "parameters" in result.tables else ()
    return reference_note(names, result, Labels(result, own))


def _by_column(notes: list[str]) -> list[str]:
    """Give each of the runs' notes once, and name its columns unless all runs have it."""
    columns: dict[str, list[str]] = {}
    for number, note in enumerate(notes, 1):
        columns.setdefault(note, []).append(f"({number})")
    if len(columns) == 1:
        return notes[:1]
    return [f"{', '.join(numbers)}: {note}" for note, numbers in columns.items() if note]
