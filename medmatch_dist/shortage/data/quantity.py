"""How the modelled quantity is made from a number of people, and the way back.

A job may model ``log(fte / population)``. Elasticities, a known supply elasticity and totals are
all about ``fte``, so this module finds that part of the expression and inverts the rest. The choice
rests on the expression's form and never on the columns' names.
"""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, parse
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.shortage.spec import Spec

Operation = tuple[Literal["add", "times", "power", "log", "exp"], Floats]
"""One step from people to the quantity, with its other operand in each market."""

_Evaluator = Callable[[ast.expr], Floats]
_STEP = 1e-5
_ARITHMETIC = ast.Name, ast.Constant, ast.Load, ast.BinOp, ast.Add, ast.Sub, ast.Mult


class Scale(NamedTuple):
    """The quantity as a function of the number of people. Arrays have an element for each market.

    Attributes:
        name: The column or expression that counts people.
        people: Its observed values.
        operations: What turns people into the quantity, or None if that cannot be inverted.
        slope: The derivative of the quantity in the log of people. NaN if they are not known.
        bend: The derivative of `slope` in the quantity: 1 for a level and 0 for a log.
        doubt: A warning, if the people could not be told for sure.
    """

    name: str
    people: Floats
    operations: tuple[Operation, ...] | None
    slope: Floats
    bend: Floats
    doubt: str | None = None

    def take(self, rows: np.ndarray) -> "Scale":
        operations = self.operations and tuple((kind, c[rows]) for kind, c in self.operations)
        arrays = self.slope[rows], self.bend[rows]
        return Scale(self.name, self.people[rows], operations, *arrays, self.doubt)

    @property
    def is_transformed(self) -> bool:
        """Whether the quantity differs from the people, and can be turned back into them."""
        return bool(self.operations)

    def to_people(self, quantity: Floats) -> Floats:
        """The last axis of `quantity` runs over markets."""
        assert self.operations is not None
        for kind, operand in reversed(self.operations):
            match kind:
                case "add":
                    quantity = quantity - operand
                case "times":
                    quantity = quantity / operand
                case "power":
                    quantity = np.abs(quantity) ** (1 / operand)
                case "log":
                    quantity = np.exp(quantity)
                case "exp":
                    quantity = np.log(quantity)
        return quantity


def read_quantity(table: Table, spec: Spec, wage: str | None) -> tuple[Floats, Scale]:
    """The values of `spec.quantity`, and how they depend on the number of people."""
    if spec.quantity in table:
        whole: ast.expr = ast.Name(spec.quantity)
    else:
        if len(table_design(table, f"0 + {spec.quantity}", "spec.quantity").names) > 1:
            raise InputError(
                "spec.quantity must be one column, or one expression such as log(fte)."
            )
        whole = _tree(spec.quantity, "spec.quantity")
    values = _evaluate(table, whole)
    count, doubt = _named(table, spec, whole) if spec.people else _inferred(table, spec, whole)
    if count is not None and _columns(whole).count(wage or "") > _columns(count).count(wage or ""):
        count = None  # the wage would move the quantity without moving anybody
    if count is None:
        unknown = np.full(len(table), np.nan)
        doubt = (
            f"It is not clear which part of {spec.quantity} counts people, so there are no "
            "elasticities and no totals in people. Set spec.people to that part. The rest of the "
            "quantity must not read the wage."
        )
        return values, Scale(spec.quantity, unknown, None, unknown, unknown, doubt)
    return values, _scale(table, spec, whole, count, doubt)


def _scale(table: Table, spec: Spec, whole: ast.expr, count: ast.expr, doubt: str | None) -> Scale:
    name, people = ast.unparse(count), _evaluate(table, count)
    operations = _operations(whole, name, lambda node: _evaluate(table, node))
    if operations is None:
        slope, bend, limit = _response(table, whole, count), np.full(len(table), np.nan), people
    else:
        slope, bend = _derivatives(people, operations)
        limit = reduce(_apply, operations, np.full(len(table), np.inf))
    if operations != [] and (falls := (people > 0) & ~(slope > 0)).any():
        problem = (
            f"{spec.quantity} does not rise with {name}, so it is not the lesser of demand and "
            "supply. Change spec.quantity or spec.people."
        )
        raise table.error(_columns(count)[0], falls, problem)
    if operations is None or not (limit == np.inf).all():
        doubt = (
            f"{spec.quantity} cannot be turned back into {name} at every value that demand and "
            f"supply may take, so there are no totals in people. For those, set spec.quantity to "
            f"{name} or its log."
        )
        return Scale(name, people, None, slope, bend, doubt)
    return Scale(name, people, tuple(operations), slope, bend, doubt)


def _named(table: Table, spec: Spec, whole: ast.expr) -> tuple[ast.expr | None, str | None]:
    assert spec.people is not None
    text = spec.people
    count = ast.Name(text) if text in table else _tree(f"I({text})", "spec.people")
    if not _occurrences(whole, ast.unparse(count)):
        raise InputError(
            f"spec.people is {text!r}, which is no part of spec.quantity ({spec.quantity}). Write "
            f"the quantity in terms of it, as in log({text})."
        )
    return count, None


def _inferred(table: Table, spec: Spec, whole: ast.expr) -> tuple[ast.expr | None, str | None]:
    """The one column that the quantity rises with, or else a sum or product of all such columns."""
    columns = set(_columns(whole))
    if len(columns) == 1 and not any(isinstance(node, ast.Compare) for node in ast.walk(whole)):
        return ast.Name(columns.pop()), None
    rising = {name for name in columns if (_response(table, whole, ast.Name(name)) > 0).any()}
    if not rising or rising == {spec.population}:
        return None, None
    for node in _parts(whole):  # from the outside in
        is_arithmetic = all(isinstance(part, _ARITHMETIC) for part in ast.walk(node))
        if is_arithmetic and rising <= set(_columns(node)):
            if len(set(_columns(node))) == 1:
                return ast.Name(rising.pop()), None
            text = ast.unparse(node)
            return node, (
                f"{text} is taken to count people, in elasticities and totals. Set spec.people to "
                f"that to confirm it, or to one of {listing(dict.fromkeys(_columns(node)))}."
            )
    return None, None


def _operations(node: ast.expr, count: str, evaluate: _Evaluator) -> list[Operation] | None:
    """From the part `count` out to `node`. None if it occurs twice, or within a comparison."""
    if ast.unparse(node) == count:
        return []
    inner = [p for p in ast.iter_child_nodes(node) if isinstance(p, ast.expr)]
    inner = [p for p in inner[isinstance(node, ast.Call) :] if _occurrences(p, count)]
    if len(inner) != 1 or (before := _operations(inner[0], count, evaluate)) is None:
        return None
    one = evaluate(ast.Constant(1))
    last: list[Operation]
    match node:
        case ast.Call(ast.Name("log")):
            last = [("log", one)]
        case ast.Call(ast.Name("log1p")):
            last = [("add", one), ("log", one)]
        case ast.Call(ast.Name("exp")):
            last = [("exp", one)]
        case ast.Call(ast.Name("sqrt")):
            last = [("power", one / 2)]
        case ast.Call(ast.Name("abs")):
            last = [("times", np.where(evaluate(inner[0]) < 0, -1.0, 1.0))]
        case ast.UnaryOp(sign):
            last = [("times", -one)] if isinstance(sign, ast.USub) else []
        case ast.BinOp(left, operator, right):
            is_left = left is inner[0]
            last = _arithmetic(operator, evaluate(right if is_left else left), is_left)
        case _:
            return None
    return before + last


def _arithmetic(operator: ast.operator, other: Floats, is_left: bool) -> list[Operation]:
    minus = -np.ones(len(other))
    match operator:
        case ast.Add():
            return [("add", other)]
        case ast.Sub():
            return [("add", -other)] if is_left else [("times", minus), ("add", other)]
        case ast.Mult():
            return [("times", other)]
        case ast.Div():
            return [("times", 1 / other)] if is_left else [("power", minus), ("times", other)]
    return [("power", other)] if is_left else [("times", np.log(other)), ("exp", other)]


def _apply(values: Floats, operation: Operation) -> Floats:
    kind, operand = operation
    with np.errstate(all="ignore"):
        if kind in ("log", "exp"):
            return np.log(values) if kind == "log" else np.exp(values)
        return {"add": np.add, "times": np.multiply, "power": np.power}[kind](values, operand)


def _derivatives(people: Floats, operations: list[Operation]) -> tuple[Floats, Floats]:
    """`Scale.slope` and `Scale.bend`, by the chain rule."""
    values, slope, bend = people, people, np.ones(len(people))
    for kind, operand in operations:
        relative = np.divide(slope, values, out=bend.copy(), where=values != 0)
        values = _apply(values, (kind, operand))
        match kind:
            case "times":
                slope = slope * operand
            case "power":
                slope, bend = operand * values * relative, bend + (operand - 1) * relative
            case "log":
                slope, bend = relative, bend - relative
            case "exp":
                slope, bend = values * slope, bend + slope
    return slope, bend


def _response(table: Table, whole: ast.expr, part: ast.expr) -> Floats:
    """The derivative of `whole` in the log of a part of it, by central differences."""
    text = ast.unparse(part)

    def scaled(by: float) -> Floats:
        def change(node: ast.expr) -> ast.expr | None:
            is_part = ast.unparse(node) == text
            return ast.BinOp(node, ast.Mult(), ast.Constant(by)) if is_part else None

        return _evaluate(table, _rewritten(whole, change))

    return (scaled(1 + _STEP) - scaled(1 - _STEP)) / (2 * _STEP)


def _rewritten(node: ast.expr, change: Callable[[ast.expr], ast.expr | None]) -> ast.expr:
    """A copy in which `change` has replaced some parts. Comparisons are left as they are."""
    if (changed := change(node)) is not None:
        return changed
    match node:
        case ast.BinOp(left, operator, right):
            return ast.BinOp(_rewritten(left, change), operator, _rewritten(right, change))
        case ast.UnaryOp(sign, operand):
            return ast.UnaryOp(sign, _rewritten(operand, change))
        case ast.Call(function, [argument]):
            return ast.Call(function, [_rewritten(argument, change)], [])
    return node


def _tree(text: str, key: str) -> ast.expr:
    """One term as one expression, without any ``I()``."""

    def unwrapped(node: ast.expr) -> ast.expr | None:
        match node:
            case ast.Call(ast.Name("I"), [argument]):
                return _rewritten(argument, unwrapped)
        return None

    factors = [_rewritten(factor.node, unwrapped) for factor in parse(f"0 + {text}", key)[0]]
    return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), factors)


def _parts(node: ast.expr) -> list[ast.expr]:
    """The expression and all within it, but not the names of functions."""
    inner = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [node, *(part for p in inner if isinstance(p, ast.expr) for part in _parts(p))]


def _columns(node: ast.expr) -> list[str]:
    return [part.id for part in _parts(node) if isinstance(part, ast.Name)]


def _occurrences(node: ast.expr, text: str) -> int:
    return sum(ast.unparse(part) == text for part in _parts(node))


def _evaluate(table: Table, node: ast.expr) -> Floats:
    columns = tuple(dict.fromkeys(_columns(node)))
    factor = Factor(ast.unparse(node), "value", columns, node)
    return BoundFactor(factor, table, {name: name for name in columns}).evaluate(node)
