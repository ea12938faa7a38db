"""Taking apart the name of a coefficient, such as ``utility:rural:C(degree)[T.do]``.

A saved result has only these names, and not the formulas' parsed terms.
"""

import re

_CATEGORY = re.compile(r"(?<![\w.])C\(((?:`[^`]*`|[^()`])*)\)(?=\[|$)")


def split_outside_brackets(text: str, separator: str) -> list[str]:
    """Split at each `separator` that is not inside brackets or backticks."""
    if separator not in text:
        return [text]
    pieces, start, depth, in_level, in_backticks = [], 0, 0, False, False
    for position, character in enumerate(text):
        if in_level:  # a level is the user's own text, whose round brackets need not be closed
            in_level = character != "]"
        elif character == "`":
            in_backticks = not in_backticks
        elif not in_backticks:
            in_level = character == "["
            depth = max(depth + (character == "(") - (character == ")"), 0)
            if not depth and position >= start and text.startswith(separator, position):
                pieces.append(text[start:position])
                start = position + len(separator)
    return [*pieces, text[start:]]


def factors(term: str) -> list[str]:
    """Return the factors whose product is the term."""
    return split_outside_brackets(term, ":")


def plain_levels(text: str) -> str:
    """Spell each level of a category in one way: ``C(degree)[T.do]`` becomes ``degree[do]``."""
    return _CATEGORY.sub(r"\1", text).replace("[T.", "[").replace("`", "")
