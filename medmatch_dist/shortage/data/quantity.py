"""How the modelled quantity depends on a number of people, and how to invert that.

A job may model ``log(fte / population)``. Elasticities, a known supply elasticity and totals are
all about ``fte``, so this module finds that part of the expression and inverts the rest. The choice
rests on the expression's form and never on the columns' names.

Expressions are held as Python syntax trees. Throughout, `expression` is the whole quantity and
`count` is the part of it that counts people.
"""

import ast
from collections.abc import Callable
from functools import reduce
from typing import Literal, NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.data.formulas.design import table_design
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, parse_term
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError, listing
from medmatch_dist.shortage.spec import Spec
from medmatch_dist.shortage.warning_kinds import data as kinds
from medmatch_dist.warning import CodedWarning

Operation = tuple[Literal["add", "times", "power", "log", "exp"], Floats]
"""One step from people to the quantity, with its other operand in each market."""

_Evaluator = Callable[[ast.expr], Floats]
_STEP = 1e-5  # the relative step of central differences
_SUMS_AND_PRODUCTS = ast.Name, ast.Constant, ast.Load, ast.BinOp, ast.Add, ast.Sub, ast.Mult


class QuantityScale(NamedTuple):
    """The quantity as a function of the number of people. Arrays have an element for each market.

    Attributes:
        name: The column or expression that counts people.
        people: Its observed values.
        operations: What turns people into the quantity, or None if that cannot be inverted.
        slope: The derivative of the quantity in the log of people, or NaN if they are not known.
        slope_change: The derivative of `slope` in the quantity: 1 for a level and 0 for a log.
        warning: Set if it is unclear what counts people, or if the quantity cannot be inverted.
    """

    name: str
    people: Floats
    operations: tuple[Operation, ...] | None
    slope: Floats
    slope_change: Floats
    warning: CodedWarning | None = None

    def take(self, rows: np.ndarray) -> "QuantityScale":
        operations = self.operations
        if operations is not None:
            operations = tuple((kind, operand[rows]) for kind, operand in operations)
        return self._replace(
            people=self.people[rows],
            operations=operations,
            slope=self.slope[rows],
            slope_change=self.slope_change[rows],
        )

    @property
    def is_transformed(self) -> bool:
        """Whether the quantity differs from the people, and can be turned back into them."""
        return bool(self.operations)

    def to_people(self, quantity: Floats) -> Floats:
        """Undo the operations, last first. The last axis of `quantity` runs over markets."""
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


def read_quantity(table: Table, spec: Spec, wage: str | None) -> tuple[Floats, QuantityScale]:
    """The values of `spec.quantity`, and how they depend on the number of people."""
    if spec.quantity in table:
        expression: ast.expr = ast.Name(spec.quantity)
    else:
        expression = _parse_term(spec.quantity, "spec.quantity")
        if len(table_design(table, f"0 + {spec.quantity}", "spec.quantity").names) > 1:
            raise InputError(
                "spec.quantity must be one column, or one expression such as log(fte)."
            )
    values = _evaluate(table, expression)
    count: ast.expr | None
    if spec.people:
        count, warning = _named_people(table, spec, expression), None
    else:
        count, warning = _inferred_people(table, spec, expression)
    if count is not None and _reads_outside(expression, count, wage):
        count = None  # the wage would change the quantity even if the number of people did not
    if count is None:
        unknown = np.full(len(table), np.nan)
        warning = kinds.PEOPLE_UNCLEAR(quantity=spec.quantity)
        return values, QuantityScale(spec.quantity, unknown, None, unknown, unknown, warning)
    return values, _scale(table, spec, expression, count, warning)


def _scale(
    table: Table, spec: Spec, expression: ast.expr, count: ast.expr, warning: CodedWarning | None
) -> QuantityScale:
    """The scale once `count` is known. A quantity that does not rise with it is refused."""
    name, people = ast.unparse(count), _evaluate(table, count)
    operations = _operations(expression, name, lambda node: _evaluate(table, node))
    if operations is None:
        slope, slope_change = _log_derivative(table, expression, count), np.full(len(table), np.nan)
    else:
        slope, slope_change = _derivatives(people, operations)
    falls = (people > 0) & ~(slope > 0)
    if operations != [] and falls.any():
        problem = (
            f"{spec.quantity} does not rise with {name}, so it is not the lesser of demand and "
            "supply. Change spec.quantity or spec.people."
        )
        raise table.error(_columns(count)[0], falls, problem)
    # The hidden side is normal, so it could exceed any upper bound that the quantity has.
    infinite = np.full(len(table), np.inf)
    if operations is None or not (reduce(_apply, operations, infinite) == np.inf).all():
        warning = kinds.NO_TOTALS_IN_PEOPLE(quantity=spec.quantity, count=name)
        return QuantityScale(name, people, None, slope, slope_change, warning)
    return QuantityScale(name, people, tuple(operations), slope, slope_change, warning)


def _reads_outside(expression: ast.expr, part: ast.expr, column: str | None) -> bool:
    """Whether the expression reads the column anywhere other than within this part of it."""
    return column is not None and _columns(expression).count(column) > _columns(part).count(column)


def _named_people(table: Table, spec: Spec, expression: ast.expr) -> ast.expr:
    """The part of the quantity that ``spec.people`` names."""
    assert spec.people is not None
    text = spec.people
    count = ast.Name(text) if text in table else _parse_term(f"I({text})", "spec.people")
    if not _occurrences(expression, ast.unparse(count)):
        raise InputError(
            f"spec.people is {text!r}, which is no part of spec.quantity ({spec.quantity}). Write "
            f"the quantity in terms of it, as in log({text})."
        )
    return count


def _inferred_people(
    table: Table, spec: Spec, expression: ast.expr
) -> tuple[ast.expr | None, CodedWarning | None]:
    """The part that seems to count people, or None, and a warning if the choice is a guess.

    It is the one column that the quantity rises with, or else a sum or product of all such columns.
    """
    columns = set(_columns(expression))
    has_comparison = any(isinstance(node, ast.Compare) for node in ast.walk(expression))
    if len(columns) == 1 and not has_comparison:
        return ast.Name(columns.pop()), None
    rising = {
        name for name in columns if (_log_derivative(table, expression, ast.Name(name)) > 0).any()
    }
    if not rising or rising == {spec.population}:
        return None, None
    for node in _subexpressions(expression):  # from the outside in
        is_sum_or_product = all(isinstance(part, _SUMS_AND_PRODUCTS) for part in ast.walk(node))
        if is_sum_or_product and rising <= set(_columns(node)):
            if len(set(_columns(node))) == 1:
                return ast.Name(rising.pop()), None
            named = listing(dict.fromkeys(_columns(node)))
            return node, kinds.PEOPLE_GUESSED(count=ast.unparse(node), columns=named)
    return None, None


def _operations(node: ast.expr, count: str, evaluate: _Evaluator) -> list[Operation] | None:
    """The operations that turn the part whose text is `count` into `node`, innermost first.

    The result is None if that part occurs twice, or within a comparison.
    """
    if ast.unparse(node) == count:
        return []
    inner = [operand for operand in _operands(node) if _occurrences(operand, count)]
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
    """The operations for ``x <operator> other`` if `is_left`, else for ``other <operator> x``."""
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
    # The only other operator is a power.
    return [("power", other)] if is_left else [("times", np.log(other)), ("exp", other)]


def _apply(values: Floats, operation: Operation) -> Floats:
    kind, operand = operation
    with np.errstate(all="ignore"):
        if kind in ("log", "exp"):
            return np.log(values) if kind == "log" else np.exp(values)
        return {"add": np.add, "times": np.multiply, "power": np.power}[kind](values, operand)


def _derivatives(people: Floats, operations: list[Operation]) -> tuple[Floats, Floats]:
    """`QuantityScale.slope` and `QuantityScale.slope_change`, by the chain rule."""
    values, slope, slope_change = people, people, np.ones(len(people))
    for kind, operand in operations:
        # This is the slope over the value. Where the value is 0, it is that ratio's limit.
        relative = np.divide(slope, values, out=slope_change.copy(), where=values != 0)
        values = _apply(values, (kind, operand))
        match kind:
            case "times":
                slope = slope * operand
            case "power":
                slope = operand * values * relative
                slope_change = slope_change + (operand - 1) * relative
            case "log":
                slope, slope_change = relative, slope_change - relative
            case "exp":
                slope, slope_change = values * slope, slope_change + slope
    return slope, slope_change


def _log_derivative(table: Table, expression: ast.expr, part: ast.expr) -> Floats:
    """The derivative of `expression` in the log of a part of it, by central differences."""
    text = ast.unparse(part)

    def scaled(by: float) -> Floats:
        def change(node: ast.expr) -> ast.expr | None:
            is_part = ast.unparse(node) == text
            return ast.BinOp(node, ast.Mult(), ast.Constant(by)) if is_part else None

        return _evaluate(table, _rewritten(expression, change))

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


def _parse_term(text: str, key: str) -> ast.expr:
    """Parse one term of a formula as a single expression, without any ``I()``."""

    def unwrapped(node: ast.expr) -> ast.expr | None:
        match node:
            case ast.Call(ast.Name("I"), [argument]):
                return _rewritten(argument, unwrapped)
        return None

    factors = [_rewritten(factor.node, unwrapped) for factor in parse_term(text, key)]
    return reduce(lambda left, right: ast.BinOp(left, ast.Mult(), right), factors)


def _operands(node: ast.expr) -> list[ast.expr]:
    """The expressions directly within `node`. The name of a function is not one."""
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return [child for child in children if isinstance(child, ast.expr)]


def _subexpressions(node: ast.expr) -> list[ast.expr]:
    """`node` and every expression within it, each before its own operands."""
    return [node, *(part for operand in _operands(node) for part in _subexpressions(operand))]


def _columns(node: ast.expr) -> list[str]:
    return [part.id for part in _subexpressions(node) if isinstance(part, ast.Name)]


def _occurrences(node: ast.expr, text: str) -> int:
    return sum(ast.unparse(part) == text for part in _subexpressions(node))


def _evaluate(table: Table, node: ast.expr) -> Floats:
    columns = tuple(dict.fromkeys(_columns(node)))
    factor = Factor(ast.unparse(node), "value", columns, node)
    return BoundFactor(factor, table, {name: name for name in columns}).evaluate(node)
