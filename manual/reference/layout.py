"""Markdown that also reads well as plain text."""

import re
import textwrap
from collections.abc import Iterable

_WIDTH = 110
# A line is never broken inside code, inside an equation, or before what would start a list.
_KEPT_TOGETHER = re.compile(r"`[^`]*`|\$[^$\s][^$]*\$| (?=(?:[-+*>#]+|\d+[.)]) )")


def bullets(items: Iterable[str]) -> str:
    """Return a list with one bullet for each item, in lines of a readable length."""
    lines = []
    for item in items:
        text = _KEPT_TOGETHER.sub(lambda found: found[0].replace(" ", "\0"), " ".join(item.split()))
        lines += textwrap.wrap(
            text,
            _WIDTH,
            initial_indent="- ",
            subsequent_indent="  ",
            break_long_words=False,
            break_on_hyphens=False,
        )
    return "\n".join(lines).replace("\0", " ")


def fenced(code: str, language: str) -> str:
    return f"```{language}\n{code}\n```"


def contents(names: Iterable[str]) -> str:
    """Return links to the headings of this page that consist of these names."""
    return ",\n".join(f"[`{name}`](#{anchor(name)})" for name in names) + "."


def anchor(heading: str) -> str:
    """Return the anchor that GitHub gives to a heading. The site uses the same ones."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
