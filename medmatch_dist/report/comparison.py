"""Tables that put several runs side by side."""

import math
from collections.abc import Mapping

import pandas as pd

from medmatch_dist.report.assumptions import comparison_note
from medmatch_dist.report.labels import Labels, capitalised
from medmatch_dist.report.settings import Report
from medmatch_dist.report.tables.layout import Entry, Layout, Row, body_rows
from medmatch_dist.report.tables.notes import method
from medmatch_dist.report.tables.numbers import Format, usual_digits
from medmatch_dist.report.text import Number, cell
from medmatch_dist.result import Result

# The tables that are compared, each with the words that go before the names of its rows.
_COMPARED = {
    "parameters": "",
    "willingness_to_pay": "dollars for ",
    "elasticities": "elasticity of ",
}
_PANELS = {"willingness_to_pay": "Willingness to pay", "elasticities": "Elasticities to the wage"}


def tidy_comparison(results: Mapping[str, Result]) -> pd.DataFrame:
    """Return a table with a row for each run and quantity, at full precision."""
    rows = []
    for run, result in results.items():
        for name, prefix in _COMPARED.items():
            for row in result.tables.get(name, pd.DataFrame()).to_dict("records"):
                rows.append((run, prefix + row["name"], row["estimate"], row["std_error"]))
    for run, result in results.items():
        summary = {
            "objective": result.objective,
            "log likelihood": result.log_likelihood,
            "markets": len(result.tables.get("markets", ())),
            "warnings": len(result.warnings),
        }
        rows += [(run, k, float(v), math.nan) for k, v in summary.items() if not math.isnan(v)]
    return pd.DataFrame(rows, columns=["run", "name", "estimate", "std_error"])


def side_by_side(tidy: pd.DataFrame) -> pd.DataFrame:
    """Reshape the tidy table to a column for each run, with standard errors under the estimates."""
    runs, rows = list(dict.fromkeys(tidy["run"])), []
    for name, part in tidy.groupby("name", sort=False):
        values = part.set_index("run").reindex(runs)
        for label, column, template in (name, "estimate", "{}"), ("", "std_error", "({})"):
            if values[column].notna().any():
                texts = ["" if math.isnan(v) else template.format(cell(v)) for v in values[column]]
                rows.append([label, *map(Number, texts)])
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
        "Standard errors are in parentheses.", *_methods(results), comparison_note(results)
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
        for row in result.tables.get(table, pd.DataFrame()).to_dict("records"):
            name, value, error = row["name"], row["estimate"], row["std_error"]
            part = labels.part(name)
            panel = _PANELS.get(table) or (part.panel if part else "Parameters")
            order = labels.panels.index(panel) if panel in labels.panels else 0
            # Salary has one row for each unit that the runs give it, since its label has the unit.
            empty = order, Entry(panel, [texts[name]], [[]] * len(results))
            _, entry = entries.setdefault((result.model, name, texts[name]), empty)
            style = Format.of(value, error, digits, table == "willingness_to_pay")
            entry.cells[column] = style.with_error(value, error, row.get("status", ""))
    models = [model for model, _, _ in entries]
    ordered = sorted(entries, key=lambda key: (models.index(key[0]), entries[key][0]))
    return [entries[key][1] for key in ordered]


def _methods(results: Mapping[str, Result]) -> list[str]:
    """Say how each column was estimated."""
    columns: dict[str, list[str]] = {}
    for number, result in enumerate(results.values(), 1):
        how = f"Estimated by {method(result)}" if result.is_estimated else "Not estimated"
        columns.setdefault(how, []).append(f"({number})")
    if len(columns) == 1:
        return [f"{how}." for how in columns]
    return [f"{', '.join(numbers)}: {how}." for how, numbers in columns.items()]
