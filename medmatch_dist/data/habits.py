"""Answering the formulas of Stata, R and patsy with the spelling that is used here.

None of them is accepted in place of ours, because a term's spelling is also its parameter's name.
These functions only word the advice in an error.
"""

import ast
import copy
import itertools
import re
from collections import Counter
from collections.abc import Callable

_STATA_VARIABLE = re.compile(
    r"(?:(?P<prefix>c|i|ibn|i?b\(?(?P<base>\d+)\)?)\.)?(?P<name>[^\W\d]\w*)"
)
_STATA_LAG = re.compile(r"(?:[LFDS]\d*)+\.(?P<name>\w+)", re.IGNORECASE)
_R_CONVERSION = re.compile(r"\bas\.(factor|character|numeric|integer|double)\(([^()]+)\)")
_PACKAGE = re.compile(r"^(?:np|numpy|math|pl|pd)\.")
_NO_LAGS = "Formulas have no lags, leads or differences. Add the column to the table."

# The spelling of a call, by the function's name in lower case and its number of arguments.
_SPELLINGS = {
    **{(name, 1): f"{name}({{0}})" for name in ("log", "log1p", "exp", "sqrt", "abs")},
    **{(name, 1): "C({0})" for name in ("factor", "ordered", "categorical", "i", "cat")},
    ("ln", 1): "log({0})",
    ("fabs", 1): "abs({0})",
    ("absolute", 1): "abs({0})",
    ("log10", 1): "I(log({0}) / log(10))",
    ("log2", 1): "I(log({0}) / log(2))",
    ("log", 2): "I(log({0}) / log({1}))",
    ("square", 1): "I({p0} ** 2)",
    ("pow", 2): "I({p0} ** {p1})",
    ("power", 2): "I({p0} ** {p1})",
    ("asinh", 1): "log({0} + sqrt({p0} ** 2 + 1))",
    ("arcsinh", 1): "log({0} + sqrt({p0} ** 2 + 1))",
    ("interaction", 2): "C({0}):C({1})",
    **{(name, 3): "I({p0} * {p1} + (1 - {p0}) * {p2})" for name in ("ifelse", "where", "cond")},
}
_ADVICE = {
    **dict.fromkeys(
        ("scale", "center", "standardize"),
        "Write the mean and the standard deviation as numbers, as in I((x - 40) / 12).",
    ),
    **dict.fromkeys(
        ("bs", "ns", "cr", "s"),
        "There are no splines. For a kink at 10, write x + I((x - 10) * (x > 10)).",
    ),
    **dict.fromkeys(("lag", "lead", "diff", "shift"), _NO_LAGS),
    "cut": "Write a comparison for each bracket, as in I(x >= 10) + I(x >= 20).",
    "offset": "A formula has no offset. Write the column as an ordinary term.",
}


def quoted(name: str) -> str:
    """Return a column's name as a formula must spell it."""
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def column_advice(name: str, is_column: Callable[[str], bool]) -> str | None:
    """Return advice on an unknown name that is a column with a prefix of Stata's, such as i.x."""
    if (found := _STATA_VARIABLE.fullmatch(name)) and found["prefix"] and is_column(found["name"]):
        return f"For Stata's {name}, write {_stata_factor(found, False)}."
    if (found := _STATA_LAG.fullmatch(name)) and is_column(found["name"]):
        return _NO_LAGS
    return None


def formula_advice(formula: str) -> str | None:
    """Return our spelling of a formula that cannot be parsed, if it is in Stata's or R's."""
    if _R_CONVERSION.search(formula):
        ours = _R_CONVERSION.sub(
            lambda found: f"C({found[2]})" if found[1] in ("factor", "character") else found[2],
            formula,
        )
        return f"Write {ours}."
    if "#" not in formula and not re.search(r"[\w)] [^\W\d]|\)\.\w", formula):
        return None
    words = re.split(r"[\s+]+(?![^()]*\))", re.sub(r"\s*(#+)\s*", r"\1", formula))
    ours = " + ".join(_stata_term(word) or word for word in words if word)
    return None if re.search(r"[#`'\"]|\+ [-*/:~|%]|[-*/:~|%] \+", ours) else f"Write {ours}."


def _stata_term(word: str) -> str | None:
    """Translate one word of a Stata variable list, such as ``i.a##c.x``."""
    groups = []
    for group in word.split("##"):
        variables = [_STATA_VARIABLE.fullmatch(part) for part in group.split("#")]
        if not all(variables):
            return None
        groups.append([_stata_factor(found, "#" in word) for found in variables if found])
    factors = [factor for group in groups for factor in group]
    if len(set(factors)) == len(factors) or len(groups) > 4:
        return "*".join(":".join(group) for group in groups)
    sizes = range(1, len(groups) + 1)
    subsets = (subset for size in sizes for subset in itertools.combinations(groups, size))
    return " + ".join(dict.fromkeys(_product(list(itertools.chain(*each))) for each in subsets))


def _product(factors: list[str]) -> str:
    return ":".join(
        factor if power == 1 or factor.startswith("C(") else f"I({factor} ** {power})"
        for factor, power in Counter(factors).items()
    )


def _stata_factor(found: re.Match[str], in_interaction: bool) -> str:
    """In an interaction, Stata takes a variable with no prefix to be a category."""
    if found["base"]:
        return f"C({found['name']}, ref={found['base']})"
    is_category = found["prefix"] != "c" and (found["prefix"] or in_interaction)
    return f"C({found['name']})" if is_category else found["name"]


def expression_advice(node: ast.expr) -> str | None:
    """Return advice on a part of a factor that is not allowed, if it is a known habit."""
    match node:
        case ast.BoolOp(ast.And()) | ast.BinOp(_, ast.BitAnd()) | ast.Compare(_, [_, _, *_]):
            return "For two conditions at once, multiply them, as in I((x > 0) * (x < 9))."
        case ast.BoolOp() | ast.BinOp(_, ast.BitOr()):
            return "For either of two conditions, add them, as in I((x > 0) + (z > 0) > 0)."
        case ast.Call(ast.Name("I"), [], [ast.keyword(str() as name, value)]):
            return f"Write I({name} == {_spelled(value)})."
        case ast.Call(ast.Name("C"), [_], []):
            return None
        case ast.Call(ast.Name(function), [first, *others], keywords):
            name = _PACKAGE.sub("", function).lower()
            others += [each.value for each in keywords if each.arg != "raw"]
            if name in _ADVICE:
                return _ADVICE[name]
            ours = _our_call(name, first, others)
            return None if ours is None else f"Write {ours}."
    return None


def _our_call(name: str, first: ast.expr, others: list[ast.expr]) -> str | None:
    match name, first, others:
        case "poly", _, [ast.Constant(int() as degree), *_] if 0 < degree < 10:
            linear = _spelled(first)
            linear = linear if isinstance(first, ast.Name | ast.Call) else f"I({linear})"
            powers = (f"I({_operand(first)} ** {k})" for k in range(2, degree + 1))
            return " + ".join([linear, *powers])
        case "q", ast.Constant(str() as column), []:
            return f"`{column}`"
        case "c", ast.Name(), []:
            return f"C({_spelled(first)}) for a category, or {_spelled(first)} for an amount"
        case "c", ast.Name(), [ast.Call(_, [level], []) | ast.Call(_, [], [ast.keyword(_, level)])]:
            return f"C({_spelled(first)}, ref={_spelled(level)})"
        case "i" | "relevel", ast.Name() as category, [ast.Constant() | ast.UnaryOp() as level]:
            return f"C({_spelled(category)}, ref={_spelled(level)})"
        case "relevel", ast.Call(_, [category]), [level]:
            return f"C({_spelled(category)}, ref={_spelled(level)})"
        case "i", ast.BinOp() | ast.Compare() | ast.Call() | ast.UnaryOp(), []:
            return f"I({_spelled(first)})"
    arguments = [first, *others]
    if (spelling := _SPELLINGS.get((name, len(arguments)))) is None:
        return None
    operands = {f"p{k}": _operand(argument) for k, argument in enumerate(arguments)}
    return spelling.format(*map(_spelled, arguments), **operands)


def _spelled(node: ast.expr) -> str:
    node = copy.deepcopy(node)
    for part in ast.walk(node):
        if isinstance(part, ast.Name):
            part.id = quoted(part.id)
    return ast.unparse(node)


def _operand(node: ast.expr) -> str:
    """Spell an expression, in parentheses if an operator beside it would need them."""
    is_atom = isinstance(node, ast.Name | ast.Constant | ast.Call)
    return _spelled(node) if is_atom else f"({_spelled(node)})"
