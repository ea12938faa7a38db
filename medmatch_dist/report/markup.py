"""Tables as Markdown and as booktabs LaTeX. Users' names are escaped in both."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

from medmatch_dist.report.text import Number, cell, holds_numbers, printable

_PAGE_ROWS = 45  # a table with more rows than this may break across pages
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


def render_markdown(table: pd.DataFrame, note: str = "") -> str:
    """A table, with any `note` as a paragraph below it."""

    def escaped(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$@]|:(?=//)", r"\\\g<0>", text)

    header, *rows = _formatted_rows(table, escaped, lambda number: number)
    rule = ["---:" if holds_numbers(column) else ":---" for _, column in table.items()]
    lines = "".join(f"| {' | '.join(row)} |\n" for row in (header, rule, *rows))
    return f"{lines}\n{escaped(_one_line(note))}\n" if note else lines


def render_latex(table: pd.DataFrame, note: str = "") -> str:
    """A ``tabular``, or a ``longtable`` if it is long, for ``\\input``. A `note` is its foot."""

    def number(text: str) -> str:
        signed = re.sub(r"-(?=[\di])", "$-$", text).replace("inf", r"$\infty$")
        return "--" if text == "-" else signed.replace("$$", "")

    header, *rows = (
        " & ".join(row) + r" \\" for row in _formatted_rows(table, _escape_latex, number)
    )
    kind = "longtable" if len(rows) > _PAGE_ROWS else "tabular"
    columns = "".join("r" if holds_numbers(column) else "l" for _, column in table.items())
    packages = "booktabs,longtable" if kind == "longtable" else "booktabs"
    lines = [
        f"% Needs \\usepackage{{{packages}}}",
        f"\\begin{{{kind}}}{{{columns or 'l'}}}",
        r"\toprule",
        header,
        r"\midrule",
    ]
    if kind == "longtable":
        lines.append(r"\endhead")
    lines += [*rows, r"\bottomrule"]
    if note:
        foot = r"\footnotesize\raggedright " + _escape_latex(_one_line(note))
        lines.append(rf"\multicolumn{{{len(columns)}}}{{p{{0.9\linewidth}}}}{{{foot}}}")
    lines.append(f"\\end{{{kind}}}")
    return "\n".join(lines) + "\n"


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


def _escape_latex(text: str) -> str:
    return "".join(_SYMBOLS.get(c) or (c if c.isascii() else _non_ascii_latex(c)) for c in text)


def _non_ascii_latex(character: str) -> str:
    """Write a character outside ASCII in LaTeX.

    A Latin letter with a common accent becomes an accent command. pdfLaTeX would stop at any other
    character, so it shows the Unicode number, while XeLaTeX and LuaLaTeX show the character.
    """
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"\\ifdefined\\Umathchar {character}\\else{{[}}U+{ord(character):04X}{{]}}\\fi{{}}"


def _formatted_rows(
    table: pd.DataFrame, text: Callable[[str], str], number: Callable[[str], str]
) -> list[list[str]]:
    """Return the header and the rows as strings, passed through `text` or `number`."""

    def shown(value: Any) -> str:
        if isinstance(value, str) and not isinstance(value, Number):
            return text(_one_line(value))
        return number(cell(value))

    columns = [[shown(str(label)), *map(shown, column.tolist())] for label, column in table.items()]
    return [list(row) for row in zip(*columns, strict=True)] or [[""]]
