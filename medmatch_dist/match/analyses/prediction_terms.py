"""The values of a formula's terms for a prediction at which some columns are set."""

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


class _Setting(NamedTuple):
    """A column's value for a share of people: the cell of a row that holds it, or a number."""

    share: float
    row: int | None
    number: float = math.nan


def columns_read(formula: str | None, key: str) -> set[str]:
    """The columns that a formula is made from."""
    terms = [] if formula is None else parse(formula, key)
    return {name for term in terms for factor in term for name in factor.columns}


def terms_at(
    table: Table,
    formula: str | None,
    key: str,
    at: Mapping[str, float | str],
    weights: Floats | None,
) -> Floats:
    """Each term's mean over the rows, with the columns of `at` set in all of them, and last a 1.

    It is the terms that are averaged, and never the columns that they are made from. A value
    between the only two that a column holds is therefore read as a mix of those two.
    """
    for column, value in at.items():
        known = set(table.text(column))
        if isinstance(value, str) and as_label(value) not in known:
            raise InputError(f"analysis.at: {column} is never {value!r}. {suggest(value, known)}")
    terms = [term for term in parse(formula, key) if term] if formula is not None else []
    omitting = {frozenset(), *map(frozenset, terms)}
    means: dict[str, float] = {}
    for term in terms:
        columns = [name for name in at if any(name in factor.columns for factor in term)]
        choices = [_settings(table, column, at[column], term) for column in columns]
        own: dict[str, float] = {}
        for settings in itertools.product(*choices):
            both = _with_copy(table, dict(zip(columns, settings, strict=True)))
            share = math.prod(setting.share for setting in settings)
            made = Tables(both, both).term_columns(
                term, key, lambda *_: ["program"], omitting, choice=False
            )
            for one in made:
                mean = np.average(one.program.values[len(table) :], weights=weights)
                own[one.name] = own.get(one.name, 0.0) + share * float(mean)
        means |= own
    return np.array([*means.values(), 1.0])


def _settings(table: Table, column: str, value: float | str, term: Term) -> list[_Setting]:
    """What the column holds in the prediction. The shares add up to 1."""
    labels = table.text(column)
    if (same := labels == as_label(value)).any():
        return [_Setting(1.0, int(same.argmax()))]
    try:
        numbers, value = table.numbers(column), float(value)
    except InputError:
        raise _never(column, value, sorted(set(labels)), "it holds text") from None
    levels, rows = np.unique(numbers, return_index=True)
    if value in levels:
        return [_Setting(1.0, int(rows[levels == value][0]))]
    if len(levels) == 2 and levels[0] < value < levels[1]:
        share = (value - levels[0]) / (levels[1] - levels[0])
        return [_Setting(1 - share, int(rows[0])), _Setting(share, int(rows[1]))]
    shown = [as_label(level) for level in levels]
    if shown == ["0", "1"]:
        raise _never(column, value, shown, "a share must lie between 0 and 1")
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
            raise _never(column, value, shown, reason)
    return [_Setting(1.0, None, value)]


def _comparisons(expression: ast.expr, column: str) -> set[type[ast.cmpop]]:
    """The kinds of comparison that the column enters."""
    return {
        type(node.ops[0])
        for node in ast.walk(expression)
        if isinstance(node, ast.Compare)
        and any(isinstance(part, ast.Name) and part.id == column for part in ast.walk(node))
    }


def _never(column: str, value: float | str, levels: list[str], reason: str) -> InputError:
    return InputError(
        f"analysis.at: {column} is never {as_label(value)}, and {reason}. Give one of its values "
        f"({listing(levels)}), or leave it out of analysis.at to average over the sample."
    )


def _with_copy(table: Table, settings: Mapping[str, _Setting]) -> Table:
    """The table, followed by a copy with these settings, so that both have the same categories."""
    rows = np.arange(len(table))
    both = table.take(np.append(rows, rows))
    for column, setting in settings.items():
        if setting.row is None:
            cells = np.append(table.numbers(column), np.full(len(table), setting.number))
        else:
            source = table.take(np.append(rows, np.full(len(table), setting.row)))
            cells = source.frame[table.named(column)].array
        both = both.assign(column, cells)
    return both
