"""Conditions that pick rows, such as ``rural == 1 or state in ['MT', 'ID']``.

A condition is parsed and interpreted here, and is never run as code.
"""

import ast
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import (
    Factor,
    check_length,
    checked_columns,
    constant,
    syntax_tree,
)
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, suggest

Locator = Callable[[str], tuple[Table, str]]
"""Gives the table and column for a name in a condition. The tables' rows must correspond."""

AcrossTables = Callable[[Factor, Ints], Floats]
"""Evaluates, on some of the rows, a comparison that reads more than one table."""


def holds(
    text: str, key: str, locate: Locator, size: int, across: AcrossTables | None = None
) -> Flags:
    """Flag which of `size` rows meet the condition `text`. `key` is its place in the job.

    ``and`` and ``or`` look only at the rows that are still undecided, so that ``not missing(x) and
    x > 0`` never reads a missing value. Without `across`, each comparison must read one table.
    """
    check_length(text, key)
    try:
        node = syntax_tree(text)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"{key}: cannot read the condition {text!r}. Write comparisons such as beds > 100 or "
            "state == 'NY', joined by and, or and not."
        ) from None
    try:
        return _Condition(text, locate, across).evaluate(node, np.arange(size))
    except (InputError, RecursionError) as error:
        raise InputError(f"{key}: " + str(error).removeprefix(f"{key}: ")) from None


@dataclass(frozen=True)
class _Condition:
    text: str
    locate: Locator
    across: AcrossTables | None

    def evaluate(self, node: ast.expr, rows: Ints) -> Flags:
        match node:
            case ast.BoolOp(op, parts):
                # A row is undecided while all parts of an `and` hold, or no part of an `or` does.
                is_and = isinstance(op, ast.And)
                met = np.full(len(rows), is_and)
                for part in parts:
                    undecided = met == is_and
                    met[undecided] = self.evaluate(part, rows[undecided])
                return met
            case ast.UnaryOp(ast.Not(), part):
                return ~self.evaluate(part, rows)
            case ast.Call(ast.Name("missing"), [ast.Name(name)], []):
                table, column = self.locate(name)
                return table.missing(column)[rows]
            case ast.Compare(ast.Name(name), [ast.In() | ast.NotIn() as op], [levels]):
                return self._is_among(name, self._list_values(levels), rows) == isinstance(
                    op, ast.In
                )
            case ast.Compare(
                ast.Name(name), [ast.Eq() | ast.NotEq() as op], [ast.Constant(str() as level)]
            ):
                return self._is_among(name, [level], rows) == isinstance(op, ast.Eq)
        return self._evaluate_numeric(node, rows)

    def _list_values(self, node: ast.expr) -> list[object]:
        items = node.elts if isinstance(node, ast.List | ast.Tuple) else []
        levels = [constant(item) for item in items]
        if not items or None in levels:
            raise InputError("after in, write a list of values, such as ['MT', 'ID'].")
        return levels

    def _is_among(self, name: str, levels: Sequence[object], rows: Ints) -> Flags:
        """Flag the rows whose value is one of `levels`.

        A level that no row holds is refused, as it is most likely misspelt.
        """
        table, column = self.locate(name)
        known, wanted = set(table.text(column)), {as_label(level) for level in levels}
        if unknown := wanted - known:
            level = min(unknown)
            hint = suggest(level, sorted(known))
            raise InputError(f"{table.source}, column {column!r}: no row holds {level!r}. {hint}")
        labels = table.take(rows).labels(column) if len(rows) else np.zeros(0)
        # A code in quotes, such as '456.0', picks only the cells written so, if there are any.
        positions, written, _ = table.codes(column)
        exact = {v for v in levels if isinstance(v, str) and "." in v} & set(written)
        loose = {as_label(level) for level in levels if level not in exact}
        cells = zip(labels, written[positions][rows], strict=True)
        return np.array([label in loose or code in exact for label, code in cells], dtype=bool)

    def _evaluate_numeric(self, node: ast.expr, rows: Ints) -> Flags:
        names = tuple(dict.fromkeys(checked_columns(node, self.text)))
        found = [self.locate(name) for name in names]
        is_one_table = all(table is found[0][0] for table, _ in found)
        if not found or not (is_one_table or self.across):
            raise InputError(f"each comparison in {self.text!r} must read columns of one table.")
        if not len(rows):
            return np.zeros(0, dtype=bool)
        columns = {name: column for name, (_, column) in zip(names, found, strict=True)}
        factor = Factor(self.text, "value", names, node)
        if self.across and not is_one_table:
            values = self.across(factor, rows)
        else:
            values = BoundFactor(factor, found[0][0].take(rows), columns).evaluate(node)
        if not np.isin(values, (0, 1)).all():
            raise InputError(f"{ast.unparse(node)} is not just 0 or 1. Compare it with a value.")
        return values == 1


def rows_meeting(table: Table, text: str | None, key: str) -> Flags:
    """Flag the rows that meet a condition, and refuse it if none does. None means all rows."""
    if text is None:
        return np.ones(len(table), dtype=bool)
    flags = holds(text, key, lambda name: (table, name), len(table))
    if not flags.any():
        raise InputError(f"{key}: no row of {table.source} meets {text!r}. Loosen or remove it.")
    return flags
