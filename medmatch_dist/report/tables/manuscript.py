"""A result's tidy tables, laid out as a journal prints them.

A tidy table has a column for the estimate and one for its error, and a row for each regression and
term. In print the error goes beneath the estimate, each regression is a column, and the parameters
of each side of the market form a panel. The layout is chosen from the names of a table's columns,
so it also serves runs that were saved by earlier versions, and users' own analyses.
"""

import math
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags
from medmatch_dist.report.changes import reference_note
from medmatch_dist.report.labels import Labels
from medmatch_dist.report.settings import Report
from medmatch_dist.report.tables import shapes
from medmatch_dist.report.tables.layout import Entry, Layout, Row, body_rows
from medmatch_dist.report.tables.numbers import Format, usual_digits
from medmatch_dist.report.text import Number
from medmatch_dist.result import Result
from medmatch_dist.stats.p_values import p_value_text

_LAST_TERMS = {"Intercept": 1, "R-squared": 2}
_COSTS = "change in welfare", "cost", "cost per added match"
_IN_DOLLARS = {"estimate", "std_error", "unobservables_sd", "sandwich", "robust_std_error"}
_IN_DOLLARS |= {"median", "observed_part", "without_salary"}
_ERRORS, _INTERVALS = "Standard errors are in parentheses.", "95% intervals are in square brackets."


class Manuscript:
    """Lays out the tables of one result, with its job's labels and digits."""

    def __init__(self, result: Result) -> None:
        settings = Report.of(result)
        self.labels, self.digits = Labels(result, settings.labels), settings.digits
        self._result = result
        self._whole: dict[str, Layout] = {}  # each is needed for the page and for the files
        self._records = {
            name: record for record in result.analyses.values() for name in record["tables"]
        }

    def layout(self, table: pd.DataFrame, name: str = "") -> Layout:
        """Lay out the result's table of this `name`, or some of its rows and columns."""
        if table is not self._result.tables.get(name):
            return self._layout(table, name)
        if name not in self._whole:
            self._whole[name] = self._layout(table, name)
        return self._whole[name]

    def _layout(self, table: pd.DataFrame, name: str) -> Layout:
        layout = self._arranged(table, name)
        names = map(str, table.get("name", ()))
        return layout.noted(layout.note, reference_note(names, self._result, self.labels))

    def _arranged(self, table: pd.DataFrame, name: str) -> Layout:
        table = shapes.without_idle_columns(table).reset_index(drop=True)
        stacked = shapes.with_counts_as_means(shapes.with_averages_stacked(table))
        if (across := shapes.across_columns(stacked)) is not None:
            return self._wide(stacked, across, self.dollar_cells(stacked, name))
        inputs = self._records.get(name, {}).get("inputs", ())
        is_users = any(key.startswith("the code of") for key in inputs)
        heading = "Interval" if is_users else "95% interval"
        return self._long(table, self.dollar_cells(table, name), heading)

    def name_of(self, table: pd.DataFrame) -> str:
        """Return the name of one of the result's own tables, or nothing for any other."""
        return next((name for name, own in self._result.tables.items() if own is table), "")

    def format(self, value: float, error: float, in_dollars: bool) -> Format:
        """Return the format of a figure that stands alone, as in a sentence."""
        return Format.of(value, error, self._digits([error]), in_dollars)

    def _digits(self, errors: Iterable[float]) -> int:
        return usual_digits(errors) if self.digits is None else self.digits

    def dollar_cells(self, table: pd.DataFrame, name: str) -> dict[str, Flags]:
        """Flag, for each column, the rows that are in dollars."""
        record = self._records.get(name)
        kind = name if record is None else record["settings"].get("kind")
        rows = np.zeros(len(table), dtype=bool)
        if self._result.model == "match":
            if kind == "policy" and "statistic" in table:
                rows |= table["statistic"].isin(_COSTS).to_numpy()
            elif kind == "bootstrap" and "table" in table:
                rows |= table["table"].to_numpy() == "willingness_to_pay"
            elif kind == "desirability":
                rows |= "without_salary" in table  # only a table in dollars has that column
            elif kind in ("willingness_to_pay", "dollars", "tuition"):
                rows |= "term" not in table
        declared = [] if record is None else record["tables"][name].get("dollars", [])
        declared = [*declared, *(["subsidy"] if kind == "policy" else [])]
        return {c: (rows & (c in _IN_DOLLARS)) | (c in declared) for c in table.columns}

    def _long(
        self, table: pd.DataFrame, dollars: dict[str, Flags], interval_heading: str
    ) -> Layout:
        """Keep the table's rows, with each error beneath its estimate."""
        stubs = shapes.stub_columns(table)
        panels, stubs = self._panels(table, stubs)
        used = {*stubs, *shapes.panel_column(table, shapes.stub_columns(table))}
        errors = shapes.error_columns(table)
        header, is_number, columns = [], [], []
        for name in table:
            if name in used:
                continue
            header.append(self.labels.heading(name))
            is_number.append(table[name].dtype.kind in "fi")
            error, ends = errors.get(name), shapes.interval_columns(table, name, name in errors)
            formats = self._formats(table, name, error, dollars[name])
            columns.append(self._cells(table, name, error, formats))
            used |= {error or "", *ends, *(["status"] if name == "estimate" else [])}
            if ends and table[ends].notna().any(axis=None):
                pairs = zip(formats, table[ends].to_numpy(), strict=True)
                columns.append([[each.interval(*pair)] for each, pair in pairs])
                header.append(interval_heading)
                is_number.append(True)
        texts = self._stub_texts(table, stubs, dollars, panels)
        entries = [Entry(p, texts[k], [column[k] for column in columns]) for k, p in panels.items()]
        has_errors = any(table[error].notna().any() for error in errors.values())
        return Layout(
            [*map(self.labels.heading, stubs), *header],
            [False] * len(stubs) + is_number,
            body_rows(entries),
            _ERRORS if has_errors else "",
        )

    def _wide(self, table: pd.DataFrame, across: list[str], dollars: dict[str, Flags]) -> Layout:
        """Give a column to each combination of `across`, such as each regression."""
        value, error = ("estimate", "std_error") if "estimate" in table else ("mean", "sd")
        if "term" in table:
            last = table["term"].map(_LAST_TERMS).fillna(0)
            table = table.loc[last.sort_values(kind="stable").index]
        column = shapes.group_numbers(table.sort_index(), across)
        stubs = [name for name in shapes.stub_columns(table, every=True) if name not in across]
        row = shapes.group_numbers(table, stubs)
        panels, stubs = self._panels(table, stubs)
        table = table.sort_index()
        formats = self._formats(table, value, error, dollars[value])
        cells = self._cells(table, value, error, formats)
        notes = [_ERRORS if value == "estimate" else "Standard deviations are in parentheses."]
        notes *= bool(table[error].notna().any())
        if {"lower", "upper"} <= set(table) and table["lower"].notna().any():
            for cell, each, ends in zip(
                cells, formats, table[["lower", "upper"]].to_numpy(), strict=True
            ):
                cell.append(each.interval(*ends))
            notes.append(_INTERVALS)
        elif "p_value" in table and "term" not in table:  # these come from a bootstrap
            for cell, p in zip(cells, table["p_value"], strict=True):
                cell.append("" if math.isnan(p) else Number(f"[{p_value_text(p)}]"))
            notes.append("Bootstrap p-values are in square brackets.")

        texts, count = self._stub_texts(table, stubs, dollars, panels), column.max() + 1
        entries: dict[int, Entry] = {}
        rows_at, columns_at = row.to_dict(), column.to_dict()
        for k, panel in panels.items():
            entry = entries.setdefault(rows_at[k], Entry(panel, texts[k], [[]] * count))
            entry.cells[columns_at[k]] = cells[k]
        rows = body_rows(list(entries.values()))
        for name in shapes.FOOT_COLUMNS:
            if name in table and name != value:
                foot = table[[name]].groupby(column).first()
                foot_formats = self._formats(foot, name, None, [False] * count)
                figures = [cell[0] for cell in self._cells(foot, name, None, foot_formats)]
                padding = [""] * (len(stubs) - 1)
                rows.append(Row("foot", [self.labels.heading(name), *padding, *figures]))
        firsts = table.loc[column.drop_duplicates().index]
        return Layout(
            [*map(self.labels.heading, stubs), *self._column_headings(firsts, across)],
            [False] * len(stubs) + [True] * count,
            rows,
            " ".join(notes),
        )

    def _column_headings(self, firsts: pd.DataFrame, across: list[str]) -> list[str]:
        """Head each column of a wide table, given the first of its rows."""
        lines = []
        for name in across:
            values = firsts[name].tolist()
            if name == "subsidy":
                amounts = (self.format(v, math.nan, True).number(v) for v in values)
                lines += [[f"Subsidy of {amount}" for amount in amounts]] * any(values)
            elif name == "seats":
                texts = [f"{v:+g} seat{'s' * (abs(v) != 1)}" if v == v else "" for v in values]
                lines += [texts] * any(values)
            elif name != "column":
                lines.append(self._texts(firsts, name, has_panels=False))
        if len(firsts) > 1:
            lines.append([f"({number + 1})" for number in range(len(firsts))])
        return ["\n".join(heading) for heading in zip(*lines or [["Estimate"]], strict=True)]

    def _panels(self, table: pd.DataFrame, stubs: list[str]) -> tuple[pd.Series, list[str]]:
        """Return each row's panel, in the order of printing, and the stubs that are left."""
        if column := shapes.panel_column(table, stubs):
            texts = self._texts(table, column[0], has_panels=False)
            return pd.Series(texts, table.index, dtype=object), stubs[1:]
        if stubs[:1] == ["name"]:
            parts = [self.labels.part(name) for name in table["name"]]
            if parts and all(parts):
                panels = pd.Series([part.panel for part in parts if part], table.index)
                order = self.labels.panels.index
                return panels.sort_values(key=lambda each: each.map(order), kind="stable"), stubs
        return pd.Series("", table.index, dtype=object), stubs

    def _stub_texts(
        self, table: pd.DataFrame, stubs: list[str], dollars: dict[str, Flags], panels: pd.Series
    ) -> list[list[str]]:
        by_side = set(panels) <= set(self.labels.panels)
        columns = [
            [self.format(value, math.nan, True).number(value) for value in table[name]]
            if dollars[name].any()
            else self._texts(table, name, by_side and name == "name")
            for name in stubs
        ]
        return [[column[k] for column in columns] for k in range(len(table))]

    def _texts(self, table: pd.DataFrame, name: str, has_panels: bool) -> list[str]:
        if table[name].dtype.kind in "fi":
            pattern = "{:,.0f}" if name == "patients" else "{:.10g}"
            return [Number("-" if math.isnan(v) else pattern.format(v)) for v in table[name]]
        return self.labels.of_cells(table, name, has_panels)

    def _formats(
        self, table: pd.DataFrame, name: str, error: str | None, dollars: Collection[bool]
    ) -> list[Format]:
        """Return the format of each row's figure. Counts have no decimals."""
        if table[name].dtype.kind not in "fi":
            return []
        values = table[name].to_numpy(float)
        errors = np.full(len(values), np.nan) if error is None else table[error].to_numpy(float)
        finite = values[np.isfinite(values)]
        if name != "estimate" and np.isnan(errors).all() and (finite == finite.round()).all():
            return [Format(0, bool(in_dollars)) for in_dollars in dollars]
        if "likelihood" in name or name in ("objective", "restricted", "unrestricted"):
            return [Format(2)] * len(values)  # it is their differences that matter
        if name in ("latitude", "longitude"):
            return [Format(3)] * len(values)
        # What is left of a zero after rounding error should not be given more decimals.
        is_zero = np.fmax(np.abs(values), errors) < 1e-13 * np.abs(finite).max(initial=0)
        is_zero &= "name" not in table and "term" not in table  # each term has its own unit
        is_whole = is_zero | ((errors == 0) & (values == values.round()))
        digits = self._digits(errors[~is_zero].tolist())
        figures = zip(values.tolist(), errors.tolist(), map(bool, dollars), is_whole, strict=True)
        return [
            Format(0, in_dollars) if whole else Format.of(value, error, digits, in_dollars)
            for value, error, in_dollars, whole in figures
        ]

    def _cells(
        self, table: pd.DataFrame, name: str, error: str | None, formats: list[Format]
    ) -> list[list[str]]:
        """Return the lines of each cell of a column."""
        if table[name].dtype.kind not in "fi" or name in shapes.KEY_NUMBERS:
            return [[text] for text in self._texts(table, name, has_panels=False)]
        values = table[name].tolist()
        if name.endswith("p_value"):
            return [[Number(p_value_text(value))] for value in values]
        errors = [math.nan] * len(table) if error is None else table[error].tolist()
        statuses = (
            table["status"] if name == "estimate" and "status" in table else [""] * len(table)
        )
        return [
            each.with_error(value, error, status)
            for each, value, error, status in zip(formats, values, errors, statuses, strict=True)
        ]
