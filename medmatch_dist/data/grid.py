"""Finding the table in rows of cells, as a text file or a worksheet holds them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from medmatch_dist import limits
from medmatch_dist.data.files import setting
from medmatch_dist.data.numerals import looks_numeric
from medmatch_dist.errors import InputError

HEAD = 200  # rows that decide the layout
Row = tuple[int, Sequence[Any]]
"""The number under which the user finds it, and its cells, of which some are filled."""


def filled(cells: Sequence[Any]) -> list[int]:
    return [k for k, cell in enumerate(cells) if str(cell).strip()]


def header_position(head: Sequence[Row], given: int | None, source: str) -> int:
    """The first row that is mostly filled, and reaches as far right as the data do."""
    if not head:
        raise InputError(f"{source} is empty. It needs a header and rows of data.")
    if given is not None:
        for position, (number, _) in enumerate(head):
            if number == given:
                return position
        raise InputError(f"{source}: row {given} is empty or far down. Correct its header key.")
    places = [filled(cells) for _, cells in head]
    reach = max(Counter(p[-1] for p in places).items(), key=lambda pair: pair[::-1])[0]
    widest = max(len(p) for p in places if p[-1] == reach)
    full = [k for k, p in enumerate(places) if len(p) > widest / 2]
    wordy = [k for k in full if not any(looks_numeric(str(c).strip()) for c in head[k][1])]
    first = next(k for k in full if places[k][-1] >= reach)
    return first if first in wordy else max((k for k in wordy if k < first), default=first)


def title_remarks(head: Sequence[Row], position: int, source: str) -> list[str]:
    remark = f"{source}: the header is row {head[position][0]}, and the text above it is skipped."
    return [remark] * (position > 0)


def header_hint(number: int) -> str:
    return f"If row {number} is not the header, {setting('header', 'its row')}."


def refuse_total(last: Row, source: str) -> None:
    """A row of sums would pass for data."""
    number, cells = last
    if str(cells[filled(cells)[0]]).strip(" :").casefold() in ("total", "totals", "grand total"):
        raise InputError(f"{source}, row {number} is a total, and not data. Remove it.")


def check_shape(rows: int, columns: int, source: str) -> None:
    for count, limit, what in (rows, limits.ROWS, "rows"), (columns, limits.COLUMNS, "columns"):
        if count > limit:
            raise InputError(
                f"{source} has more than {limit:,} {what}, which is the limit. Keep those that "
                "the model uses."
            )
