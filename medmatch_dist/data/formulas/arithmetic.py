"""Finding operators in a formula that were probably meant as arithmetic.

Between terms, ``^``, ``/``, ``-`` and ``*`` build lists of terms, as they do in R. So ``x + x^2``
is a valid formula that fits only ``x``. It keeps that meaning, and the user is told what was fitted
and how to write the arithmetic.

The nodes here are formulaic's: an operator with its `args`, or else a token.
"""

from collections.abc import Iterator
from typing import Any

from medmatch_dist.data.habits import quoted
from medmatch_dist.data.warning_kinds import formulas as kinds
from medmatch_dist.errors import listing
from medmatch_dist.warning import CodedWarning

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 2, "in": 2, "**": 3, "^": 3}


def slips(node: Any) -> Iterator[CodedWarning]:
    """Yield a warning on each operator that does not do the arithmetic that it seems to."""
    symbol = _symbol(node)
    if symbol in ("+", "-"):
        yield from _slips_in_sum(node)
    elif symbol and (slip := _slip(node)):
        yield slip
    elif symbol:
        for operand in node.args:
            yield from slips(operand)


def is_one_term(node: Any) -> bool:
    """Whether the formula is a single factor, or a product of distinct factors joined by colons."""
    symbol = _symbol(node)
    return not symbol or (symbol == ":" and all(map(is_one_term, node.args)) and not _slip(node))


def as_arithmetic(node: Any) -> str:
    """Spell a formula as the one term that does its arithmetic."""
    return f"I({_spelled(node, True)})"


def _slip(node: Any) -> CodedWarning | None:
    if _has_category(node):  # nobody means to divide by a category, or to square one
        return None
    symbol = _symbol(node)
    if symbol == "/":
        kind, form = kinds.RATIO_NOT_COMPUTED, "ratio"
    elif symbol in ("**", "^") and _terms(node).keys() == _terms(node.args[0]).keys():
        kind, form = kinds.POWER_NOT_COMPUTED, "power"
    elif symbol in ("*", ":") and len(set(factors := _factors(node))) < len(factors):
        kind, form = kinds.POWER_NOT_COMPUTED, "product"
    else:
        return None
    fitted = _terms(node).values()
    terms = listing(fitted, 8) if form == "ratio" else listing(fitted)
    return kind(form=form, written=_spelled(node), terms=terms, arithmetic=as_arithmetic(node))


def _slips_in_sum(node: Any) -> Iterator[CodedWarning]:
    """Follow a sum from left to right, and find each minus sign that removes nothing."""
    # The sum is unrolled in a loop, because a long one is nested too deeply for recursion.
    parts = []
    while node is not None and _symbol(node) in ("+", "-"):
        parts.append((_symbol(node), node.args[-1]))
        node = node.args[0] if len(node.args) > 1 else None
    if node is not None:
        parts.append(("+", node))
    present: set[frozenset[str]] = set()
    minuend: str | None = ""  # what a minus sign would subtract from, or None for a category
    for sign, part in reversed(parts):
        terms = _terms(part)
        if sign == "+":
            present |= terms.keys()
            minuend = None if _has_category(part) else _spelled(part, True) if any(terms) else ""
            yield from slips(part)
            continue
        if absent := [name for term, name in terms.items() if term and term not in present]:
            remedy = "correct"
            if minuend is not None and not _has_category(part):
                minuend += (" - " if minuend else "-") + _spelled(part, True, 2)
                remedy = "subtract"
            yield kinds.MINUS_NOT_COMPUTED(term=listing(absent), remedy=remedy, difference=minuend)
        present -= terms.keys()


def _symbol(node: Any) -> str:
    return node.operator.symbol if getattr(node, "args", None) else ""


def _terms(node: Any) -> dict[frozenset[str], str]:
    """Return the name of each term by its factors. The intercept has none."""
    factors = ([f.expr for f in term.factors if f.expr != "1"] for term in node.to_terms())
    return {frozenset(each): ":".join(each) or "1" for each in factors}


def _factors(node: Any) -> list[str]:
    """Return what a chain of * and : multiplies, with any repeats."""
    if _symbol(node) in ("*", ":"):
        return [factor for operand in node.args for factor in _factors(operand)]
    return [_spelled(node)]


def _has_category(node: Any) -> bool:
    return any(factor.startswith(("C(", "same(")) for term in _terms(node) for factor in term)


def _spelled(node: Any, is_arithmetic: bool = False, least: int = 0) -> str:
    """Spell a node, in parentheses if its operator binds less tightly than `least`."""
    symbol = _symbol(node)
    if not symbol:
        if node.kind.value == "name":
            return quoted(node.token)
        text = node.token
        return f"({text})" if node.kind.value == "python" and not text.endswith(")") else text
    precedence = _PRECEDENCE.get(symbol, 0)
    if is_arithmetic:
        shown = f" {'*' if symbol == ':' else symbol} "
    else:
        shown = {"**": "^", "+": " + ", "-": " - ", "in": " %in% "}.get(symbol, symbol)
    *left, right = node.args
    start = _spelled(left[0], is_arithmetic, precedence + (symbol == "**")) if left else ""
    text = (start + shown if left else symbol) + _spelled(right, is_arithmetic, precedence + 1)
    return f"({text})" if precedence < least else text
