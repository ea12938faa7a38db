"""Evaluating a formula's factors on a table."""

import ast
import itertools
import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.checks.codes import ID_CODE
from medmatch_dist.data.checks.collector import warn
from medmatch_dist.data.formulas.distance import (
    Coordinate,
    check_coordinates,
    great_circle,
    refuse_exchanged_names,
)
from medmatch_dist.data.formulas.parsing import (
    FUNCTIONS,
    OPERATORS,
    Factor,
    checked_columns,
    compared_column,
)
from medmatch_dist.data.table import Table, as_label, review
from medmatch_dist.data.warning_kinds import missing as kinds
from medmatch_dist.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class BoundFactor:
    """A factor with the table that it reads. `columns` maps the factor's names to the table's."""

    factor: Factor
    table: Table
    columns: Mapping[str, str]

    @cached_property
    def is_category(self) -> bool:
        """Whether the factor gives indicators. A column of text does so even without ``C()``."""
        is_bare = isinstance(self.factor.node, ast.Name)
        return self.factor.kind != "value" or (is_bare and self.table.is_text(self._column))

    @cached_property
    def labels(self) -> Labels:
        """Each row's level of a category."""
        return self.table.labels(self._column)

    @cached_property
    def levels(self) -> list[str]:
        return sorted_levels(self.labels, self.table, self._column)

    @property
    def reference(self) -> str:
        """The level that the formula names, or else the first in sorted order."""
        return self.levels[0] if self.factor.reference is None else self.factor.reference

    @property
    def _column(self) -> str:
        return self.columns[self.factor.columns[0]]

    def level_name(self, level: str, omit_reference: bool = False) -> str:
        """Return the name of a level's indicator."""
        return f"{self.factor.text}[{'T.' if omit_reference else ''}{level}]"

    def expand(self, omit_reference: bool) -> Mapping[str, Floats]:
        """Return the factor's columns by name: one for a number, and indicators for a category."""
        factor = self.factor
        if not self.is_category:
            return {factor.text: self.evaluate(factor.node)}
        if factor.kind == "value":
            review.implicit_category(self.table, self._column)
        labels, levels = self.labels, self.levels
        self._check_level(self.reference, labels, self._column)
        positions = {
            self.level_name(level, omit_reference): position
            for position, level in enumerate(levels)
            if not (omit_reference and level == self.reference)
        }
        return _Indicators(self, positions)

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
            case ast.Compare() if compared := compared_column(node):
                name, comparison = compared
                return 1.0 * comparison(self.table.numbers(self.columns[name], comparison))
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
        where = f"{self.table.source}: in {self.factor.text}"
        refuse_exchanged_names(list(map(ast.unparse, arguments)), where)
        coordinates: list[Coordinate | float] = []
        for argument, values in zip(arguments, degrees, strict=True):
            columns = [self.columns[name] for name in checked_columns(argument, "")]
            coordinates.append(Coordinate(self.table, columns, values) if columns else values[0])
        check_coordinates(coordinates)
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


@dataclass(frozen=True, eq=False)
class _Indicators(Mapping[str, Floats]):
    """A category's indicators by name. Each is made only when it is asked for."""

    category: BoundFactor
    positions: dict[str, int]

    @cached_property
    def _codes(self) -> Ints:
        labels, levels = self.category.labels, self.category.levels
        limits.check_terms(len(levels), len(labels), self.category.factor.text)
        return pd.Index(levels).get_indexer(pd.Index(labels))

    def __getitem__(self, name: str) -> Floats:
        return 1.0 * (self._codes == self.positions[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self.positions)

    def __len__(self) -> int:
        return len(self.positions)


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

    They are probably meant to be the same, but would never compare as equal. A code like -99 on
    both sides has the opposite fault, and draws a warning.
    """
    ours, theirs = set(first), set(second)
    for code in sorted(code for code in ours & theirs if re.fullmatch(ID_CODE, code)):
        warn(kinds.MISSING_CODE_COMPARED(comparison=what, value=code))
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
    if (count := math.prod(map(len, expansions))) > limits.TERMS:
        sizes = " by ".join(f"{len(each):,}" for each in expansions if len(each) > 1)
        raise InputError(
            f"{key}: an interaction of {sizes} levels expands to more than {limits.TERMS:,} terms, "
            "which is the limit. Remove it, or merge categories."
        )
    limits.check_terms(count, rows, key)
    return itertools.product(*expansions)
