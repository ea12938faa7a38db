"""Tables as Markdown and as booktabs LaTeX. Users' names are escaped in both."""

import re
import textwrap
import unicodedata
from functools import lru_cache

import numpy as np

from medmatch_dist.report.tables.layout import Layout, Row
from medmatch_dist.report.text import Number, printable

# What a manuscript's page holds, with 12-point type and margins of an inch, and in smaller type.
_LINE, _SMALL_LINE = 78, 93  # characters
_PAGE, _SMALL_PAGE = 42, 52  # lines
_HEADING_WIDTH, _WIDEST_TEXT = 13, 46  # characters, beyond which text is wrapped
_SYMBOLS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"{{{character}}}" for character in "[]*-!?"},
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{'"': r"\texttt{\char34}", "`": r"\textasciigrave{}", "\u2019": "'", "\u2013": "--"},
    **{"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "æ": r"\ae{}", "ł": r"\l{}", "Ł": r"\L{}"},
    **{"\u00d7": r"\ensuremath{\times}", "\u2212": r"\ensuremath{-}", "\u2014": "---"},
    **{"\u2265": r"\ensuremath{\geq}", "\u2264": r"\ensuremath{\leq}"},
    **{"\u2260": r"\ensuremath{\neq}", "\u00b2": r"\textsuperscript{2}", "£": r"\pounds{}"},
    **{"€": r"\texteuro{}", "°": r"\textdegree{}", "\u201c": "``", "\u201d": "''"},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030b\u030c\u0327", "`'^~\"rHvc", strict=True)
)


def render_markdown(table: Layout) -> str:
    """A table, with its note as a paragraph below it."""

    def escaped(text: str) -> str:
        if isinstance(text, Number):
            return re.sub(r"[$<\[\]]", r"\\\g<0>", text)
        return re.sub(r"[\\`*_\[\]<>|&~$@]|:(?=//)", r"\\\g<0>", _one_line(text))

    rule = ["---:" if is_number else ":---" for is_number in table.is_number]
    rows = [list(map(escaped, table.header)), rule]
    for kind, cells in table.rows:
        texts = list(map(escaped, cells))
        rows.append([f"*{texts[0]}*", *[""] * (len(rule) - 1)] if kind == "panel" else texts)
    lines = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return f"{lines}\n*Notes:* {escaped(table.note)}\n" if table.note else lines


def render_latex(table: Layout) -> str:
    """A ``tabular*``, or a ``longtable`` if it is long, for ``\\input``.

    A table that is too wide for a page is set in smaller type. If that is not enough, its columns
    are split over several tables, each of which repeats the columns that name the rows.
    """
    widths = [_width(table, column) for column in range(len(table.header))]
    blocks = _blocks(widths, table.is_number)
    lines = (
        sum(len(_rows_of(table, columns)) + 3 for columns in blocks)
        + len(table.note) // _SMALL_LINE
    )
    is_long = lines > _SMALL_PAGE
    is_small = sum(widths) > _LINE or _PAGE < lines <= _SMALL_PAGE
    is_narrow = sum(widths) < 0.7 * _LINE and len(table.note) < 600 and not is_long
    width = r"0.8\linewidth" if is_narrow else r"\linewidth"
    parts = [
        _latex_block(table, columns, width, is_long, table.note if columns is blocks[-1] else "")
        for columns in blocks
    ]
    settings = r"\setlength{\tabcolsep}{4pt}" + r"\footnotesize" * is_small
    settings += r"\setlength{\LTleft}{0pt}\setlength{\LTright}{0pt}" * is_long
    packages = "booktabs,longtable" if is_long else "booktabs"
    body = "\n\\par\\medskip\n".join(parts)
    return f"% Needs \\usepackage{{{packages}}}\n\\begingroup{settings}\n{body}\n\\endgroup\n"


def _width(table: Layout, column: int) -> float:
    """Estimate a column's width, in characters."""
    cells = (row.cells[column] for row in table.rows if row.kind != "panel")
    longest = max(map(len, [*cells, *_header_lines(table.header[column]), ""]))
    return 0.92 * min(longest, _WIDEST_TEXT) + 1.7


def _blocks(widths: list[float], is_number: list[bool]) -> list[list[int]]:
    """Share the columns of numbers among as few tables as will fit the page."""
    numbers, texts = np.flatnonzero(is_number), np.flatnonzero(np.logical_not(is_number)).tolist()
    room = max(_SMALL_LINE - sum(widths[k] for k in texts), 30)
    for count in range(1, len(numbers) + 1):
        blocks = [part.tolist() for part in np.array_split(numbers, count)]
        if all(sum(widths[k] for k in block) <= room for block in blocks):
            return [sorted(texts + block) for block in blocks]
    return [list(range(len(widths)))]


def _rows_of(table: Layout, columns: list[int]) -> list[Row]:
    """Return the rows that have something to show in these columns, if they are only some."""
    if len(columns) == len(table.header):
        return table.rows
    # With several stubs, a row may hold the one that the rows below it do not repeat.
    kept = ("panel",) if table.is_number.count(False) == 1 else ("panel", "main")
    return [
        row
        for row in table.rows
        if row.kind in kept or any(row.cells[k] for k in columns if table.is_number[k])
    ]


def _latex_block(table: Layout, columns: list[int], width: str, is_long: bool, note: str) -> str:
    kinds = "".join("r" if table.is_number[k] else "l" for k in columns) or "l"
    environment = "longtable" if is_long else "tabular*"
    start = rf"\begin{{{environment}}}" + ("" if is_long else f"{{{width}}}")
    lines = [r"\noindent" * (not is_long) + rf"{start}{{@{{\extracolsep{{\fill}}}}{kinds}}}"]
    header = (_latex_heading(table.header[k], table.is_number[k]) for k in columns)
    rows = _rows_of(table, columns)
    if is_long:  # without this unseen row, LaTeX's first pass puts headings over the wrong columns
        body = [row.cells for row in rows if row.kind != "panel"]
        widest = (max((cells[k] for cells in body), key=len, default="") for k in columns)
        lines.append(" & ".join(_latex_cell(text, False) for text in widest) + r" \kill")
    lines += [r"\toprule", " & ".join(header) + r" \\", r"\midrule", *[r"\endhead"] * is_long]
    spanning = rf"\multicolumn{{{len(kinds)}}}"
    neighbours = ["", *(row.kind for row in rows), ""]
    for (kind, cells), above, below in zip(rows, neighbours, neighbours[2:], strict=False):
        if kind == "panel":
            text = rf"{spanning}{{@{{}}l}}{{\emph{{{_escape_latex(_one_line(cells[0]))}}}}}"
            lines += [r"\addlinespace"] * bool(above)
        else:
            text = " & ".join(_latex_cell(cells[k], below == "beneath") for k in columns)
            lines += [r"\midrule"] * (kind == "foot" != above)
        # A page must not break between an estimate and its error, or after a panel's heading.
        stays = is_long and (below == "beneath" or kind == "panel")
        lines.append(text + (r" \\*" if stays else r" \\"))
    lines.append(r"\bottomrule")
    if note:
        text = r"\footnotesize\emph{Notes:} " + _escape_latex(_one_line(note))
        # The note's box has no width of its own, or it would stretch the last column.
        lines.append(rf"{spanning}{{@{{}}l}}{{\rlap{{\parbox[t]{{{width}}}{{{text}}}}}}}")
    return "\n".join([*lines, rf"\end{{{environment}}}"])


def _header_lines(heading: str) -> list[str]:
    return [
        line
        for part in heading.split("\n")
        for line in textwrap.wrap(_one_line(part), _HEADING_WIDTH, break_long_words=False)
    ]


def _latex_heading(heading: str, is_number: bool) -> str:
    lines = [_escape_latex(line) for line in _header_lines(heading)]
    if len(lines) < 2:
        return "".join(lines)
    stacked, side = r"\\".join(lines), "r" if is_number else "l"
    return rf"\begin{{tabular}}[b]{{@{{}}{side}@{{}}}}{stacked}\end{{tabular}}"


@lru_cache(maxsize=4096, typed=True)  # a long table repeats most of its cells
def _latex_cell(text: str, has_line_beneath: bool) -> str:
    if not isinstance(text, Number):
        escaped = _escape_latex(_one_line(text))
        if len(text) <= _WIDEST_TEXT:
            return escaped
        level = "b" if has_line_beneath else "t"  # an estimate stays next to its error
        return rf"\parbox[{level}]{{20em}}{{\raggedright\strut {escaped}\strut}}"
    if text == "-":
        return "--"
    symbols = {"$": r"\$", "-": "$-$", "<": "$<$", "inf": r"$\infty$", "[": "{[}"}
    symbols["-inf"] = r"$-\infty$"
    signed = re.sub(r"-inf|inf|[$<\[-]", lambda found: symbols[found[0]], text)
    # A closing bracket hangs to the right, so that the digits line up with those above it.
    return re.sub(r"[)\]]$", r"\\rlap{\g<0>}", signed)


def _one_line(text: str) -> str:
    return " ".join(printable(text).split())


def _escape_latex(text: str) -> str:
    escaped = "".join(_SYMBOLS.get(c) or (c if c.isascii() else _non_ascii_latex(c)) for c in text)
    return re.sub(r"(?<=[A-Za-z0-9])\{-\}(?=[A-Za-z0-9])", "-", escaped)  # only -- needs braces


def _non_ascii_latex(character: str) -> str:
    """Write a character outside ASCII in LaTeX.

    A Latin letter with a common accent becomes an accent command. pdfLaTeX would stop at any other
    character, so it shows the Unicode number, while XeLaTeX and LuaLaTeX show the character.
    """
    base, *marks = list(unicodedata.normalize("NFD", character))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"\\ifdefined\\Umathchar {character}\\else{{[}}U+{ord(character):04X}{{]}}\\fi{{}}"
