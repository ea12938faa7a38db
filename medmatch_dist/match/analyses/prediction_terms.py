"""The values of the terms at which an interval regression predicts, given its key ``at``.

``at`` sets columns of the table, such as ``experience = 0``, and the terms are made from those
columns. docs/methods/match-analyses.md gives the rules, under "Interval regression".
"""

import ast
import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.parsing import Term, parse
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, listing, suggest
from medmatch_dist.match.data.terms import Tables

_FEW_VALUES = 12  # a column with no more values than this is taken to hold codes or small counts


class _ColumnValue(NamedTuple):
    """A value that a column takes in the prediction.

    Attributes:
        share: The share of people who have it.
        row: A row of the table that holds the value, or None if no row does.
        number: The value, if no row holds it.
    """

    share: float
    row: int | None
    number: float = math.nan


def columns_read(formula: str | None, key: str) -> set[str]:
    """Return the names of the table columns that a formula is made from."""
    terms = [] if formula is None else parse(formula, key)
    return {name for term in terms for factor in term for name in factor.columns}


def terms_at(
    table: Table,
    formula: str | None,
    key: str,
    at: Mapping[str, float | str],
    weights: Floats | None,
) -> Floats:
    """Return each term's mean once the columns of `at` are set, and then a 1 for the intercept.

    It is the terms that are averaged, and never the columns that they are made from. A value
    between the only two that a column holds is therefore read as a mix of those two.
    """
    for column, value in at.items():
        known = set(table.text(column))
        if isinstance(value, str) and as_label(value) not in known:
            raise InputError(f"analysis.at: {column} is never {value!r}. {suggest(value, known)}")
    terms = [term for term in parse(formula, key) if term] if formula is not None else []
    present_terms = {frozenset(), *map(frozenset, terms)}
    means: dict[str, float] = {}
    for term in terms:
        columns = [name for name in at if any(name in factor.columns for factor in term)]
        choices = [_column_values(table, column, at[column], term) for column in columns]
        term_means: dict[str, float] = {}
        for combination in itertools.product(*choices):
            both = _with_changed_copy(table, dict(zip(columns, combination, strict=True)))
            share = math.prod(column_value.share for column_value in combination)
            term_columns = Tables(both, both).term_columns(
                term, key, lambda *_: ["program"], present_terms, choice=False
            )
            for term_column in term_columns:
                mean = np.average(term_column.program.values[len(table) :], weights=weights)
                name = term_column.name
                term_means[name] = term_means.get(name, 0.0) + share * float(mean)
        means |= term_means
    return np.array([*means.values(), 1.0])


def _column_values(table: Table, column: str, value: float | str, term: Term) -> list[_ColumnValue]:
    """Interpret one entry of ``at`` as one value, or as a mix of two whose shares add up to 1.

    A number that no row holds is refused if `term` treats the column's values as categories.
    """
    labels = table.text(column)
    if (same := labels == as_label(value)).any():
        return [_ColumnValue(1.0, int(same.argmax()))]
    try:
        numbers, value = table.numbers(column), float(value)
    except InputError:
        raise _impossible_value(column, value, sorted(set(labels)), "it holds text") from None
    levels, rows = np.unique(numbers, return_index=True)
    if value in levels:
        return [_ColumnValue(1.0, int(rows[levels == value][0]))]
    if len(levels) == 2 and levels[0] < value < levels[1]:
        share = (value - levels[0]) / (levels[1] - levels[0])
        return [_ColumnValue(1 - share, int(rows[0])), _ColumnValue(share, int(rows[1]))]
    shown = [as_label(level) for level in levels]
    if shown == ["0", "1"]:
        raise _impossible_value(column, value, shown, "a share must lie between 0 and 1")
    is_fraction = value % 1 != 0 and not (levels % 1).any()
    for factor in term:
        if column not in factor.columns:
            continue
        tests = _comparisons(factor.node, column)
        is_bare_text = isinstance(factor.node, ast.Name) and table.is_text(column)
        if (
            factor.kind == "category"
            or is_bare_text
            or (tests and len(levels) <= _FEW_VALUES)
            or (tests & {ast.Eq, ast.NotEq} and is_fraction)
        ):
            reason = f"{factor.text} tells its values apart, so a mean of them has no meaning"
            raise _impossible_value(column, value, shown, reason)
    return [_ColumnValue(1.0, None, value)]


def _comparisons(expression: ast.expr, column: str) -> set[type[ast.cmpop]]:
    """Return the kinds of comparison, such as ``==``, that the column enters in an expression."""
    return {
        type(node.ops[0])
        for node in ast.walk(expression)
        if isinstance(node, ast.Compare)
        and any(isinstance(part, ast.Name) and part.id == column for part in ast.walk(node))
    }


def _impossible_value(
    column: str, value: float | str, levels: list[str], reason: str
) -> InputError:
    return InputError(
        f"analysis.at: {column} is never {as_label(value)}, and {reason}. Give one of its values "
        f"({listing(levels)}), or leave it out of analysis.at to average over the sample."
    )


def _with_changed_copy(table: Table, values_by_column: Mapping[str, _ColumnValue]) -> Table:
    """Return the table followed by a copy of it in which the columns have the given values.

    A formula evaluated on both together finds the same categories as it does on the table alone.
    """
    rows = np.arange(len(table))
    both = table.take(np.append(rows, rows))
    for column, column_value in values_by_column.items():
        if column_value.row is None:
            cells = np.append(table.numbers(column), np.full(len(table), column_value.number))
        else:
            source = table.take(np.append(rows, np.full(len(table), column_value.row)))
            cells = source.frame[table.named(column)].array
        both = both.assign(column, cells)
    return both
