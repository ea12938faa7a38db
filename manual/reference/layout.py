"""Markdown that also reads well as plain text."""

import re
import textwrap
from collections.abc import Iterable

_WIDTH = 110
# A line is never broken inside code, inside an equation, or before what would start a list.
_KEPT_TOGETHER = re.compile(r"`[^`]*`|\$[^$\s][^$]*\$| (?=(?:[-+*>#]+|\d+[.)]) )")


def paragraph(text: str) -> str:
    """Return the text in lines of a readable length."""
    text = _KEPT_TOGETHER.sub(lambda found: found[0].replace(" ", "\0"), " ".join(text.split()))
    lines = textwrap.fill(text, _WIDTH, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def bullets(items: Iterable[str]) -> str:
    """Return a list with one bullet for each item."""
    return "\n".join("- " + paragraph(item).replace("\n", "\n  ") for item in items)


def fenced(code: str, language: str) -> str:
    return f"```{language}\n{code}\n```"


def contents(names: Iterable[str]) -> str:
    """Return links to the headings of this page that consist of these names."""
    return ", ".join(f"[`{name}`](#{anchor(name)})" for name in names) + "."


def anchor(heading: str) -> str:
    """Return the anchor that GitHub gives to a heading. The site uses the same ones."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")
