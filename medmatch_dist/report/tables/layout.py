"""A table as it will be printed, which LaTeX, Markdown and HTML each write in their own way."""

from collections.abc import Sequence
from string import ascii_uppercase
from typing import Literal, NamedTuple


class Row(NamedTuple):
    """One line of a table.

    Attributes:
        kind: A ``panel`` has one cell, its heading. A line ``beneath`` holds the standard errors or
            intervals of the line above. The ``foot`` holds such figures as the sample's size.
        cells: Text, of which each number is a `Number`.
    """

    kind: Literal["panel", "main", "beneath", "foot"]
    cells: list[str]


class Layout(NamedTuple):
    """A table's text.

    Attributes:
        header: The columns' headings. A line break in one starts a second line.
        is_number: For each column, whether it is aligned to the right.
        note: What goes under the table.
    """

    header: list[str]
    is_number: list[bool]
    rows: list[Row]
    note: str = ""

    def noted(self, *sentences: str) -> "Layout":
        return self._replace(note=" ".join(filter(None, sentences)))


class Entry(NamedTuple):
    """A row of a table before it is laid out. Each cell is a list of the lines that it takes."""

    panel: str
    stubs: list[str]
    cells: list[list[str]]


def body_rows(entries: Sequence[Entry]) -> list[Row]:
    """Lay out entries, with a heading for each panel if there are several.

    A leading stub that repeats the one above, such as a market's name, is left out.
    """
    panels = list(dict.fromkeys(entry.panel for entry in entries))
    rows = []
    for number, panel in enumerate(panels):
        if len(panels) > 1:
            letter = ascii_uppercase[number] if len(panels) <= 26 else number + 1
            rows.append(Row("panel", [f"Panel {letter}: {panel}"]))
        above: list[str] = []
        for _, stubs, cells in (entry for entry in entries if entry.panel == panel):
            shown = [
                "" if k < len(stubs) - 1 and stubs[: k + 1] == above[: k + 1] else stub
                for k, stub in enumerate(stubs)
            ]
            above = stubs
            rows.append(Row("main", [*shown, *(cell[0] if cell else "" for cell in cells)]))
            for line in range(1, max(map(len, cells), default=0)):
                beneath = [cell[line] if line < len(cell) else "" for cell in cells]
                if any(beneath):
                    rows.append(Row("beneath", [""] * len(stubs) + beneath))
    return rows
