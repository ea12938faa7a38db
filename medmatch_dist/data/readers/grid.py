"""Finding the header and the data among the rows of a text file or a worksheet."""

from collections.abc import Sequence
from statistics import multimode
from typing import Any

from medmatch_dist.data.numerals import looks_numeric
from medmatch_dist.errors import InputError

ROW_NAMES = "row_names"  # the column that holds the names that R gives to rows
HEAD = 200  # the header and the delimiter are guessed from this many rows at the top
Row = tuple[int, Sequence[Any]]
"""A row's number in the user's file, and its cells, of which at least one is not blank."""


def filled(cells: Sequence[Any]) -> list[int]:
    """Return the positions of the cells that are not blank."""
    return [k for k, cell in enumerate(cells) if str(cell).strip()]


def header_position(head: Sequence[Row], given: int | None, source: str) -> int:
    """Return the header's position in `head`, the first rows of a file.

    Unless its row number is `given`, the header is the first row that is mostly filled and reaches
    as far right as the data do. If that row holds numbers, the nearest mostly filled row above it
    that has none is preferred.
    """
    if not head:
        raise InputError(f"{source} is empty. It needs a header and rows of data.")
    if given is not None:
        for position, (number, _) in enumerate(head):
            if number == given:
                return position
        raise InputError(f"{source}: row {given} is empty or far down. Correct its header key.")
    filled_columns = [filled(cells) for _, cells in head]
    # The column in which most rows end. A tie goes to the one further right.
    last_column = max(multimode(p[-1] for p in filled_columns))
    widest = max(len(p) for p in filled_columns if p[-1] == last_column)
    mostly_filled = [k for k, p in enumerate(filled_columns) if len(p) > widest / 2]
    without_numbers = [
        k for k in mostly_filled if not any(looks_numeric(str(c).strip()) for c in head[k][1])
    ]
    first = next(k for k in mostly_filled if filled_columns[k][-1] >= last_column)
    return max((k for k in without_numbers if k <= first), default=first)


def title_remarks(head: Sequence[Row], position: int, source: str) -> list[str]:
    """Return a note for the user if rows above the header were skipped."""
    if position == 0:
        return []
    return [f"{source}: the header is row {head[position][0]}, and the text above it is skipped."]


def refuse_total(last: Row, source: str) -> None:
    """Refuse a last row that is labelled as a total, since it would be read as data."""
    number, cells = last
    if str(cells[filled(cells)[0]]).strip(" :").casefold() in ("total", "totals", "grand total"):
        raise InputError(f"{source}, row {number} is a total, and not data. Remove it.")
