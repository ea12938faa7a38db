"""Expressions that read more than one table, such as ``abs(east - born)`` or ``log1p(miles)``.

An expression becomes a small tree. Each part that reads only the residents, or only the programs,
is evaluated on that table like any other factor, so that its errors name the rows of that file. The
parts above those are evaluated later, for whichever pairs are asked for. There a value that does
not exist is NaN, because it is an error only if some resident could choose that pair.
"""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.formulas.distance import (
    Coordinate,
    check_coordinates,
    coordinate_problem,
    great_circle,
    refuse_exchanged_names,
)
from medmatch_dist.data.formulas.expression import BoundFactor, refuse_near_codes
from medmatch_dist.data.formulas.parsing import (
    FUNCTIONS,
    OPERATORS,
    Factor,
    checked_columns,
    compared_column,
)
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.pairs.covariates import Covariate
from medmatch_dist.match.data.pairs.tables import PairRole, PairTable

Source = Literal["resident", "program", "pairs", "distances"]
SourceRows = Mapping[Source, Ints]  # for some pairs, their rows in each table. They broadcast.


class Reference(NamedTuple):
    """The table and the column that a name in a formula stands for."""

    source: Source
    column: str


@dataclass(frozen=True, eq=False)
class Values:
    """A part of an expression that has a value for each row of one table."""

    source: Source
    columns: tuple[str, ...]
    values: Floats

    def evaluate(self, rows: SourceRows) -> Floats:
        return self.values[rows[self.source]]

    def leaves(self) -> Iterator["Values"]:
        yield self


@dataclass(frozen=True, eq=False)
class Operation:
    """A function of other parts, or of plain numbers."""

    function: Callable[..., Any]
    operands: Sequence["Part | float"]

    def arguments(self, rows: SourceRows) -> list[Floats]:
        return [np.array(x) if isinstance(x, float) else x.evaluate(rows) for x in self.operands]

    def evaluate(self, rows: SourceRows) -> Floats:
        arguments = self.arguments(rows)
        with np.errstate(all="ignore"):
            values = self.function(*arguments)
        exists = np.isfinite(values)
        for argument in arguments:  # a comparison would turn a NaN into 0
            exists = exists & ~np.isnan(argument)
        return np.where(exists, values, np.nan)

    def leaves(self) -> Iterator[Values]:
        for operand in self.operands:
            if not isinstance(operand, float):
                yield from operand.leaves()


Part = Values | Operation


def failure(part: Part, rows: SourceRows) -> tuple[Part, str]:
    """For one pair at which `part` has no value, return the part at fault and what is wrong."""
    if isinstance(part, Values):
        return part, "lacks a value, or has a category that no other choice has. Fill it in."
    arguments = part.arguments(rows)
    for operand, argument in zip(part.operands, arguments, strict=True):
        if not isinstance(operand, float) and np.isnan(argument).any():
            return failure(operand, rows)
    if part.function is np.log:
        return part, (
            "takes the log of zero or a negative number. Use log1p() if zero is a real value, "
            "such as the distance to a program in one's own town, or correct the values."
        )
    if part.function is _distance:
        for position, argument in enumerate(arguments):
            if problem := coordinate_problem(np.atleast_1d(argument), position):
                return part, f"has no value: {problem[1]}"
    return part, "has no finite value. Correct the values or change the term."


@dataclass(frozen=True, eq=False)
class BoundPairFactor:
    """A factor with the tables that it reads. `references` says where each of its names is."""

    factor: Factor
    references: Mapping[str, Reference]
    sides: Mapping[Source, Table]
    pair_tables: Mapping[PairRole, PairTable]
    key: str

    @cached_property
    def category(self) -> BoundFactor | None:
        """The factor bound to the used rows of a pair table, if it is a category there."""
        factor, name = self.factor, self.factor.columns[0]
        is_text = isinstance(factor.node, ast.Name) and self._is_text(name)
        return self._bound(name) if factor.kind == "category" or is_text else None

    def expand(self, omit_reference: bool) -> dict[str, Part]:
        """Return the factor's columns by name: one for a number, and indicators for a category."""
        factor, name = self.factor, self.factor.columns[0]
        if self.category is not None:
            columns = self.category.expand(omit_reference)
            return {level: self._by_label(name, values) for level, values in columns.items()}
        part = self._part(factor.node)
        assert not isinstance(part, float)
        return {factor.text: part}

    def _part(self, node: ast.expr) -> Part | float:
        names = checked_columns(node, self.factor.text)
        sources = self._sources(node)
        if not names:
            return float(self._on_side("program", []).evaluate(node)[0])
        if len(sources) == 1 and (side := min(sources)) in self.sides:
            bound = self._on_side(side, names)
            return Values(side, tuple(bound.columns.values()), bound.evaluate(node))
        match node:
            case ast.Name(name):
                return self._leaf(name, self._covariates[name].numbers())
            case ast.Compare(ast.Name(name), _, [ast.Constant(str())]):
                return self._by_label(name, self._bound(name).evaluate(node))
            case ast.Compare() if compared := compared_column(node):
                name, comparison = compared
                numbers = self._leaf(name, self._covariates[name].numbers(comparison))
                return Operation(comparison, [numbers])
            case ast.Compare(
                ast.Name(first), [ast.Eq() | ast.NotEq() as op], [ast.Name(second)]
            ) if self._is_text(first) or self._is_text(second):
                return Operation(OPERATORS[type(op)], self._shared_codes(first, second))
            case ast.UnaryOp(op, operand):
                return Operation(OPERATORS[type(op)], [self._part(operand)])
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return Operation(OPERATORS[type(op)], [self._part(left), self._part(right)])
            case ast.Call(ast.Name("distance"), arguments):
                return Operation(_distance, self._coordinates(arguments))
            case ast.Call(ast.Name(function), [argument]):
                return Operation(FUNCTIONS[function], [self._part(argument)])
        raise AssertionError(f"The parser let through {ast.dump(node)}")

    def _sources(self, node: ast.expr) -> set[Source]:
        return {self.references[name].source for name in checked_columns(node, self.factor.text)}

    def _on_side(self, side: Source, names: Sequence[str]) -> BoundFactor:
        columns = {name: self.references[name].column for name in names}
        return BoundFactor(self.factor, self.sides[side], columns)

    def _coordinates(self, arguments: Sequence[ast.expr]) -> list[Part | float]:
        """Evaluate the arguments of distance(), and refuse any that cannot be what they should."""
        for point in arguments[:2], arguments[2:]:
            if sorted(sorted(self._sources(each)) for each in point) == [["program"], ["resident"]]:
                raise InputError(
                    f"{self.key}: in {self.factor.text}, one point has a coordinate from each "
                    "table. The order is distance(latitude, longitude, latitude, longitude): both "
                    "coordinates of one point, and then both of the other."
                )
        written = list(map(ast.unparse, arguments))
        refuse_exchanged_names(written, f"{self.key}: in {self.factor.text}")
        parts = [self._part(argument) for argument in arguments]
        check_coordinates(list(map(self._coordinate, parts)))
        return parts

    def _coordinate(self, part: Part | float) -> Coordinate | float | None:
        if isinstance(part, Values) and part.source in self.sides:
            return Coordinate(self.sides[part.source], part.columns, part.values)
        return part if isinstance(part, float) else None

    @cached_property
    def _covariates(self) -> dict[str, Covariate]:
        """The factor's names that stand for a column of a pair table."""
        return {
            name: Covariate(pairs, column)
            for name, (source, column) in self.references.items()
            for role, pairs in self.pair_tables.items()
            if role == source
        }

    def _bound(self, name: str) -> BoundFactor:
        """Bind the factor to one column. Of a pair table, only the used rows count."""
        source, column = self.references[name]
        table = self.sides[source] if source in self.sides else self._covariates[name].used_rows
        return BoundFactor(self.factor, table, {name: column})

    def _is_text(self, name: str) -> bool:
        if name in self._covariates:
            return self._covariates[name].is_text
        return self._bound(name).table.is_text(self.references[name].column)

    def _leaf(self, name: str, values: Floats) -> Values:
        source, column = self.references[name]
        return Values(source, (column,), values)

    def _by_label(self, name: str, values: Floats) -> Values:
        """Make a part from a function of a column's labels, given on the rows of `_bound`."""
        covariate = self._covariates.get(name)
        return self._leaf(name, values if covariate is None else covariate.by_label(values))

    def _shared_codes(self, *names: str) -> list[Values]:
        """Number the labels of two columns of text, so that equal labels get equal numbers."""
        both = [self._bound(name).table.labels(self.references[name].column) for name in names]
        what = f"{self.key}: {self.factor.text}"
        if set(both[0]).isdisjoint(both[1]):
            raise InputError(
                f"{what} compares columns that are never equal. {names[0]} has values like "
                f"{both[0][0]!r}, and {names[1]} like {both[1][0]!r}. Code both the same way."
            )
        refuse_near_codes(both[0], both[1], what)
        codes = 1.0 * pd.factorize(np.concatenate(both), sort=True)[0]
        return list(map(self._by_label, names, np.split(codes, [len(both[0])])))


def _distance(*degrees: Floats) -> Floats:
    """Compute distance(), with NaN where an argument cannot be a latitude or a longitude."""
    kilometres = great_circle(*degrees)
    for position, values in enumerate(degrees):
        if problem := coordinate_problem(np.atleast_1d(values), position):
            kilometres = np.where(problem[0], np.nan, kilometres)
    return kilometres
