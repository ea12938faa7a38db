"""Parsing formulas in R's notation, such as ``a + b:C(c)``, into terms and factors.

formulaic expands the operators. Its evaluator runs Python, so it is never called: each factor is
checked against a short list of syntax here, and `expression` interprets it.
"""

import ast
import math
import re
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser

from medmatch_dist import limits
from medmatch_dist.data.table import as_label
from medmatch_dist.errors import InputError, suggest

FUNCTIONS: dict[str, np.ufunc] = {
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "I": np.positive,
}
OPERATORS: dict[type[ast.AST], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_QUOTED = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class Factor:
    """One of the parts that are multiplied to make a term, such as ``log(a)`` in ``log(a):b``.

    Attributes:
        text: Its canonical spelling.
        kind: ``category`` for ``C(column)``, ``same`` for ``same(a, b)``, otherwise ``value``.
        columns: The columns that it reads.
        node: For a value, the checked expression, in which every column is an `ast.Name`.
        reference: The level that ``C(column, ref=...)`` omits.
    """

    text: str
    kind: Literal["value", "category", "same"]
    columns: tuple[str, ...]
    node: ast.expr = field(compare=False)
    reference: str | None = None

    @classmethod
    def of_column(cls, name: str) -> "Factor":
        return cls(name, "value", (name,), ast.Name(name))


Term = tuple[Factor, ...]


def term_name(term: Term) -> str:
    """The term as a formula spells it."""
    return ":".join(factor.text for factor in term)


def parse(formula: str, key: str, intercept: bool = False) -> list[Term]:
    """Return a formula's terms in the order written. The intercept is the term with no factors.

    With `intercept` there is one unless the formula says ``0 +``. `key` is the formula's place in
    the job, for messages.
    """
    parser = DefaultFormulaParser(include_intercept=intercept)
    check_length(formula, key)
    line = " ".join(formula.split())
    try:
        limits.check_terms(_term_count_bound(parser.get_ast(line)), 0, key)
        parsed = Formula(line, _parser=parser, _ordering="none")
    except InputError:
        raise
    except Exception as error:  # formulaic leaks several built-in errors on malformed text
        reason = _COLOUR_CODE.sub("", str(error)).split("\n")[0]
        raise InputError(
            f"{key}: cannot read the formula {formula[:200]!r} ({reason}). Write terms joined by "
            "+, with backticks round a column name that holds spaces or symbols."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"{key}: write only the right-hand side, without ~ or |.")
    try:
        return [
            tuple(_factor(f.expr, f.eval_method.value) for f in term.factors if f.expr != "1")
            for term in parsed
        ]
    except (ValueError, SyntaxError, RecursionError, MemoryError) as error:
        raise InputError(f"{key}: {error}") from None


def check_length(text: str, key: str) -> None:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise InputError(
            f"{key} has more than {limits.FORMULA_CHARACTERS:,} characters, which is the limit. "
            "Use C(column) in place of many indicators."
        )


def _term_count_bound(node: Any) -> float:
    """Bound the number of terms that formulaic's tree expands to, without expanding it."""
    total = 0.0
    # A sum is followed in a loop, because a long one is nested too deeply for recursion.
    while getattr(node, "args", None) and node.operator.symbol in "+-":
        total += sum(map(_term_count_bound, node.args[1:]))
        node = node.args[0]
    if not getattr(node, "args", None):
        return total + 1
    counts, symbol = [_term_count_bound(part) for part in node.args], node.operator.symbol
    if symbol in ("**", "^"):
        power = re.search(r"\d+", str(node.args[1]))
        exponent = min(int(power[0][:9]) if power else 1, 30)
        count = max(counts[0], 2) ** exponent
    elif symbol == ":":
        count = math.prod(counts)
    elif symbol == "*":
        count = math.prod(n + 1 for n in counts) - 1
    else:
        count = sum(counts)
    return min(total + count, 1e9)


def _factor(text: str, method: str) -> Factor:
    if method == "lookup":
        return Factor.of_column(text)
    node = syntax_tree(text)
    match node:
        case ast.Call(ast.Name("C"), [ast.Name(column)], []):
            return Factor(text, "category", (column,), node)
        case ast.Call(ast.Name("C"), [ast.Name(column)], [ast.keyword("ref", ast.Constant(level))]):
            shown = column if column.replace(".", "_").isidentifier() else f"`{column}`"
            return Factor(f"C({shown})", "category", (column,), node, as_label(level))
        case ast.Call(ast.Name("same"), [ast.Name(first), ast.Name(second)], []):
            return Factor(text, "same", (first, second), node)
    columns = tuple(dict.fromkeys(checked_columns(node, text)))
    if not columns:
        raise InputError(f"{text} uses no column. For arithmetic, write I(2 * column).")
    return Factor(text, "value", columns, node)


def syntax_tree(text: str) -> ast.expr:
    """Parse an expression as Python, with each backticked or dotted name as one plain name."""
    aliases: dict[str, str] = {}

    def alias(found: re.Match[str]) -> str:
        if found[1]:
            return found[1]
        name = f"_backticked_{len(aliases)}_"
        aliases[name] = found[2]
        return name

    class Names(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.AST:
            return ast.Name(aliases.get(node.id, node.id))

        def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
            owner = self.visit(node.value)
            if not isinstance(owner, ast.Name):
                return node
            return ast.Name(f"{owner.id}.{aliases.get(node.attr, node.attr)}")

    return Names().visit(ast.parse(_QUOTED.sub(alias, text), mode="eval").body)


def checked_columns(node: ast.expr, text: str) -> list[str]:
    """Return the columns that an expression reads, and refuse any syntax that is not allowed."""
    match node:
        case ast.Name(column):
            return [column]
        case ast.Constant(int() | float() as number) if abs(number) < 1e300:
            return []
        case ast.Compare(ast.Name(column), [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
            return [column]
        case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
            return checked_columns(operand, text)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if type(op) in OPERATORS:
            return checked_columns(left, text) + checked_columns(right, text)
        case ast.Call(ast.Name(function), [argument], []) if function in FUNCTIONS:
            return checked_columns(argument, text)
        case ast.Call(ast.Name("distance"), [_, _, _, _] as arguments, []):
            return [name for argument in arguments for name in checked_columns(argument, text)]
        case ast.Call(ast.Name("distance")):
            raise InputError(
                f"in {text}, write distance(latitude, longitude, latitude, longitude), with both "
                "points in degrees."
            )
        case ast.Call(ast.Name("C" | "same")):
            raise InputError(
                f"in {text}, write C(column), C(column, ref='level') or same(column, column), "
                "each as a factor of its own."
            )
        case ast.Call(ast.Name(function)) if function not in FUNCTIONS:
            hint = suggest(function, [*FUNCTIONS, "C", "same", "distance"])
            raise InputError(f"{text} uses the unknown function {function!r}. {hint}")
    raise InputError(
        f"{text} is not allowed. A formula may hold columns, numbers, + - * / **, single "
        "comparisons, C(), same(), distance(), and these functions of one argument: "
        f"{', '.join(FUNCTIONS)}."
    )
