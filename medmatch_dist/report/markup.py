"""Tables as Markdown and as booktabs LaTeX. Users' names stay text in both."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from medmatch_dist.report.text import Number, cell, holds_numbers, printable

_PAGE = 45  # rows, beyond which a table may break across pages
_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*-!?"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{'"': r"\texttt{\char34}", "`": r"\textasciigrave{}", "\u2019": "'", "\u2013": "--"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030b\u030c\u0327", "`'^~\"rHvc", strict=True)
)


def render_markdown(table: pd.DataFrame) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$@]|:(?=//)", r"\\\g<0>", text)

    header, *rows = _cells(table, escaped, lambda number: number)
    rule = ["---:" if holds_numbers(column) else ":---" for _, column in table.items()]
    return "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))


def render_latex(table: pd.DataFrame) -> str:
    """A ``tabular``, or a ``longtable`` if it is long, for ``\\input``."""

    def number(text: str) -> str:
        signed = re.sub(r"-(?=[\di])", "$-$", text).replace("inf", r"$\infty$")
        return "--" if text == "-" else signed.replace("$$", "")

    header, *rows = (" & ".join(row) + r" \\" for row in _cells(table, _latex, number))
    kind = "longtable" if len(rows) > _PAGE else "tabular"
    columns = "".join("r" if holds_numbers(column) else "l" for _, column in table.items())
    lines = [
        "% Needs \\usepackage{booktabs" + ",longtable" * (kind == "longtable") + "}",
        f"\\begin{{{kind}}}{{{columns or 'l'}}}",
        *(r"\toprule", header, r"\midrule"),
        *[r"\endhead"] * (kind == "longtable"),
        *rows,
        *(r"\bottomrule", f"\\end{{{kind}}}"),
    ]
    return "\n".join(lines) + "\n"


def _latex(text: str) -> str:
    return "".join(_SYMBOLS.get(c) or (c if c.isascii() else _foreign(c)) for c in text)


def _foreign(character: str) -> str:
    """pdfLaTeX stops at a letter that it has no font for, so it gets the letter's code."""
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"\\ifdefined\\Umathchar {character}\\else{{[}}U+{ord(character):04X}{{]}}\\fi{{}}"


def _cells(
    table: pd.DataFrame, text: Callable[[str], str], number: Callable[[str], str]
) -> list[list[str]]:
    def shown(value: Any) -> str:
        if isinstance(value, str) and not isinstance(value, Number):
            return text(" ".join(printable(value).split()))
        return number(cell(value))

    columns = [[shown(str(label)), *map(shown, column.tolist())] for label, column in table.items()]
    return [list(row) for row in zip(*columns, strict=True)] or [[""]]
