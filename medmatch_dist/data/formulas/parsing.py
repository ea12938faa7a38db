"""Parsing formulas in R's notation, such as ``a + b:C(c)``, into terms and factors.

formulaic expands the operators. Its evaluator runs Python, so it is never called: each factor is
checked against a short list of syntax here, and `expression` interprets it.
"""

import ast
import math
import re
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser

from medmatch_dist import limits
from medmatch_dist.data import habits
from medmatch_dist.data.checks.collector import collected_warnings, is_first_check, warn
from medmatch_dist.data.formulas import arithmetic
from medmatch_dist.data.table import as_label
from medmatch_dist.data.table.review import Comparison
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
_CARET = re.compile(rf"{_QUOTED.pattern}|\^")
_OUTER_PLUS = re.compile(r"\+(?![^()]*\))")
_COLOUR_CODE = re.compile(r"\x1b\[[0-9;]*m")


@dataclass(frozen=True)
class Factor:
    """One of the parts that are multiplied to make a term, such as ``log(a)`` in ``log(a):b``.

    Attributes:
        text: Its canonical spelling.
        kind: ``category`` for ``C(column)``, ``same`` for ``same(a, b)``, ``mean`` for
            ``mean_over_years(x)``, otherwise ``value``.
        columns: The columns that it reads.
        node: For a value or a mean, the checked expression. Every column in it is an `ast.Name`.
        reference: The level that ``C(column, ref=...)`` omits.
    """

    text: str
    kind: Literal["value", "category", "same", "mean"]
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


def parse(formula: str, key: str, intercept: bool = False, has_years: bool = False) -> list[Term]:
    """Return a formula's terms in the order written. The intercept is the term with no factors.

    With `intercept` there is one unless the formula says ``0 +``. `key` is the formula's place in
    the job, for messages. An operator that was probably meant as arithmetic draws a warning.
    Only a formula that `has_years` may hold ``mean_over_years()``.
    """
    check_length(formula, key)
    line = _one_line(formula)
    try:
        parsed = _expanded(line, key, intercept)
    except InputError:
        raise
    except Exception as error:  # formulaic leaks several built-in errors on malformed text
        reason = _COLOUR_CODE.sub("", str(error)).split("\n")[0].partition(" (tip")[0]
        advice = _arithmetic_advice(line) or habits.formula_advice(line) or "Join terms by +."
        raise InputError(
            f"{key}: cannot read the formula {formula[:200]!r} ({reason}). {advice} A column name "
            "that holds spaces or symbols goes in backticks."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise InputError(f"{key}: write only the right-hand side, without ~ or |.")
    try:
        terms = [
            tuple(_factor(f.expr, f.eval_method.value) for f in term.factors if f.expr != "1")
            for term in parsed
        ]
        if is_first_check((key, line)):
            for slip in arithmetic.slips(_operator_tree(line)):
                warn(slip.prefixed(key))
    except (ValueError, SyntaxError, RecursionError, MemoryError) as error:
        raise InputError(f"{key}: {error}") from None
    if not has_years and any(factor.kind == "mean" for term in terms for factor in term):
        raise InputError(f"{key}: mean_over_years() belongs in the match model's spec.utility.")
    return terms


def parse_term(text: str, key: str) -> Term:
    """Parse a setting that holds one amount, such as ``log(fte)``, and not a list of terms.

    Any operator between terms can then only have been meant as arithmetic, so it is refused.
    """
    with collected_warnings():  # they would only repeat the error below
        terms = parse(text, key)
    is_short = len(text) < 500  # a longer sum could be nested too deeply to be spelt out
    tree = _operator_tree(_one_line(text)) if is_short else None
    if tree is not None and not arithmetic.is_one_term(tree):
        raise InputError(
            f"{key} must be one column or one expression, and {text!r} would be read as a list of "
            f"terms. For arithmetic, write {arithmetic.as_arithmetic(tree)}."
        )
    if len(terms) != 1 or not terms[0]:
        raise InputError(f"{key} must be one column, or one expression such as log(x).")
    return terms[0]


def _one_line(text: str) -> str:
    """Return the text on one line, with ** for each ^, which in Python is not a power."""
    return _CARET.sub(lambda found: "**" if found[0] == "^" else found[0], " ".join(text.split()))


def _operator_tree(line: str) -> Any:
    return DefaultFormulaParser(include_intercept=False).get_ast(line)


def _expanded(line: str, key: str, intercept: bool) -> Any:
    parser = DefaultFormulaParser(include_intercept=intercept)
    limits.check_terms(_term_count_bound(parser.get_ast(line)), 0, key)
    return Formula(line, _parser=parser, _ordering="none")


def _arithmetic_advice(line: str) -> str | None:
    """Show the I() form of the first part of a sum that is valid only as arithmetic."""
    for part in map(str.strip, _OUTER_PLUS.split(line)):
        try:
            _expanded(part, "", False)
        except Exception:
            with suppress(ValueError, SyntaxError, RecursionError, MemoryError):
                if "#" not in part and checked_columns(syntax_tree(part), part):
                    return f"For arithmetic or a comparison, write I({part})."
    return None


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
    kind: Literal["value", "mean"] = "value"
    match node:
        case ast.Call(ast.Name("C"), [ast.Name(column)], []):
            return Factor(text, "category", (column,), node)
        case ast.Call(ast.Name("C"), [ast.Name(column)], [ast.keyword("ref", given)]) if (
            level := constant(given)
        ) is not None:
            shown = f"C({habits.quoted(column)})"
            return Factor(shown, "category", (column,), node, as_label(level))
        case ast.Call(ast.Name("same"), [ast.Name(first), ast.Name(second)], []):
            return Factor(text, "same", (first, second), node)
        case ast.Call(ast.Name("mean_over_years"), [trait], []):
            kind, node = "mean", trait
    columns = tuple(dict.fromkeys(checked_columns(node, text)))
    if not columns:
        raise InputError(f"{text} uses no column. For arithmetic, write I(2 * column).")
    return Factor(text, kind, columns, node)


def constant(node: ast.expr) -> object:
    """Return the text or the number, with any sign, that a node spells out, or else None."""
    match node:
        case ast.Constant(value):
            return value
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, ast.Constant(int() | float() as number)):
            return -number if isinstance(sign, ast.USub) else number
    return None


def compared_column(node: ast.expr) -> tuple[str, Comparison] | None:
    """If the node compares a column with a number, return the column and that comparison."""
    match node:
        case ast.Compare(ast.Name(name), [op], [other]) if type(op) in OPERATORS:
            if isinstance(right := constant(other), int | float):
                return name, lambda values: OPERATORS[type(op)](values, float(right))
        case ast.Compare(other, [op], [ast.Name(name)]) if type(op) in OPERATORS:
            if isinstance(left := constant(other), int | float):
                return name, lambda values: OPERATORS[type(op)](float(left), values)
    return None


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

    return Names().visit(ast.parse(_QUOTED.sub(alias, _one_line(text)), mode="eval").body)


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
        case _ if advice := habits.expression_advice(node):
            raise InputError(f"{text} is not allowed. {advice}")
        case ast.Call(ast.Name("C" | "same")):
            raise InputError(
                f"in {text}, write C(column), C(column, ref='level') or same(column, column), "
                "each as a factor of its own."
            )
        case ast.Call(ast.Name("mean_over_years")):
            raise InputError(f"in {text}, write mean_over_years(x) as a factor of its own.")
        case ast.Call(ast.Name(function)) if function not in FUNCTIONS:
            hint = suggest(function, [*FUNCTIONS, "C", "same", "distance", "mean_over_years"])
            raise InputError(f"{text} uses the unknown function {function!r}. {hint}")
    raise InputError(
        f"{text} is not allowed. A formula may hold columns, numbers, + - * / ^, single "
        "comparisons, C(), same(), distance(), and these functions of one argument: "
        f"{', '.join(FUNCTIONS)}."
    )
