"""Evaluating a formula's factors on a table."""

import ast
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Labels
from medmatch_dist.data.formulas.distance import coordinate_problem, great_circle
from medmatch_dist.data.formulas.parsing import FUNCTIONS, OPERATORS, Factor, checked_columns
from medmatch_dist.data.table import Table, as_label
from medmatch_dist.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class BoundFactor:
    """A factor with the table that it reads. `columns` maps the factor's names to the table's."""

    factor: Factor
    table: Table
    columns: Mapping[str, str]

    def expand(self, omit_reference: bool) -> dict[str, Floats]:
        """Return the factor's columns by name: one for a number, and indicators for a category.

        A column of text is a category even without ``C()``. The reference level is the first in
        sorted order, unless the formula names one.
        """
        factor = self.factor
        column = self.columns[factor.columns[0]]
        is_text_column = isinstance(factor.node, ast.Name) and self.table.is_text(column)
        if factor.kind == "value" and not is_text_column:
            return {factor.text: self.evaluate(factor.node)}
        labels = self.table.labels(column)
        levels = sorted_levels(labels, self.table, column)
        reference = levels[0] if factor.reference is None else factor.reference
        self._check_level(reference, labels, column)
        limits.check_terms(len(levels), len(labels), factor.text)
        if omit_reference:
            return {f"{factor.text}[T.{v}]": 1.0 * (labels == v) for v in levels if v != reference}
        return {f"{factor.text}[{v}]": 1.0 * (labels == v) for v in levels}

    def _check_level(self, level: str, labels: Labels, column: str) -> None:
        if not (labels == level).any():
            raise InputError(
                f"{self.table.source}, column {column!r}: no row holds {level!r}, which "
                f"{self.factor.text} names. {suggest(level, sorted(set(labels)))}"
            )

    def evaluate(self, node: ast.expr) -> Floats:
        """Evaluate the factor's expression, or a part of it, for every row."""
        match node:
            case ast.Name(name):
                return self.table.numbers(self.columns[name])
            case ast.Constant(int() | float() as number):
                return np.full(len(self.table), float(number))
            case ast.Compare(ast.Name(name), [op], [ast.Constant(str() as level)]):
                labels = self.table.labels(self.columns[name])
                self._check_level(as_label(level), labels, self.columns[name])
                return 1.0 * OPERATORS[type(op)](labels, as_label(level))
            case ast.UnaryOp(op, operand):
                return self._apply(OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._apply(OPERATORS[type(op)], left, right)
            case ast.Call(ast.Name("distance"), arguments):
                return self._distance(arguments)
            case ast.Call(ast.Name(function), [argument]):
                return self._apply(FUNCTIONS[function], argument)
        raise AssertionError(f"The parser let through {ast.dump(node)}")

    def _distance(self, arguments: Sequence[ast.expr]) -> Floats:
        degrees = [self.evaluate(argument) for argument in arguments]
        for position, (argument, values) in enumerate(zip(arguments, degrees, strict=True)):
            if problem := coordinate_problem(values, position):
                columns = "', '".join(self.columns[n] for n in checked_columns(argument, ""))
                raise self.table.error(columns, *problem)
        return great_circle(*degrees)

    def _apply(self, function: np.ufunc, *operands: ast.expr) -> Floats:
        arguments = [self.evaluate(operand) for operand in operands]
        with np.errstate(all="ignore"):
            values = function(*arguments).astype(float)
        undefined = ~np.isfinite(values)
        if undefined.any():
            problem = "has no finite value. Correct the values or change the term."
            if function is np.log:
                problem = (
                    "takes the log of zero or a negative number. Correct the values, or use "
                    "log1p(), with I(column == 0) if zeros are a kind of their own."
                )
            columns = "', '".join(self.columns.values())
            raise self.table.error(columns, undefined, f"{self.factor.text} {problem}")
        return values


def sorted_levels(labels: Labels, table: Table, column: str) -> list[str]:
    """Return a category's distinct values, sorted as numbers if possible, and else as text."""
    levels = sorted(set(labels))
    place = f"{table.source}, column {column!r}"
    if len(levels) == 1:
        raise InputError(f"{place}: every row holds {levels[0]!r}. Leave it out of the model.")
    if len(levels) > limits.LEVELS:
        raise InputError(
            f"{place}: read as {len(levels)} categories, and the limit is "
            f"{limits.LEVELS:,}. Merge categories or, if these are amounts, write plain numbers."
        )
    spellings: dict[str, str] = {}
    for level in levels:
        if (first := spellings.setdefault(level.casefold(), level)) != level:
            problem = f"{level!r} and {first!r} differ only in case. Spell them alike, or apart."
            raise table.error(column, labels == level, problem)
    try:
        return sorted(levels, key=float)
    except ValueError:
        return levels


def refuse_near_codes(first: Labels, second: Labels, what: str) -> None:
    """Refuse codes that one table writes as 06 or ny, and the other as 6 or NY.

    They are probably meant to be the same, but would never compare as equal.
    """
    ours, theirs = set(first), set(second)
    loose = {code.casefold().lstrip("0"): code for code in sorted(ours)}
    for code in sorted(theirs):
        other = loose.get(code.casefold().lstrip("0"), code)
        if other != code and not {code, other} <= ours & theirs:
            raise InputError(
                f"{what} has {other!r} on one side and {code!r} on the other. Code both the "
                "same way."
            )


def products(expansions: Sequence[Collection[Any]], rows: int, key: str) -> Iterator[Any]:
    """Yield every way to take one column from each of a term's factors."""
    limits.check_terms(math.prod(map(len, expansions)), rows, key)
    return itertools.product(*expansions)
