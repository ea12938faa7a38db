"""Hiding counts and values of people in notes and warnings."""

import re

_COUNT = re.compile(
    r"(?<![\w.,])\d+(?:,\d{3})*(?= (of [\d,]+ |of the |of )?"
    r"(residents|patients|people|respondents|rows|values|physicians|physician-years)\b)"
    r"|(?<=Capacity fell by )\d+(?:,\d{3})*(?= )"
)
_ROWS = re.compile(r", rows? (\d+(?:, \d+)*)(?: and ([\d,]+) more)?:")
_RANGE = re.compile(r"while all others are from \S+ to \S+\.")
_EXAMPLE = re.compile(r" such as ('.*?'|\".*?\")(?=, which are fitted as)")
_ADVICE = re.compile(r"(fewer than|at least|over|under) $")


def masked(text: str, min_cell: int, every_count: bool = False) -> str:
    """Replace each small count of people in a note or a warning by "fewer than `min_cell`".

    A list of rows is a count too, and says whose value is quoted. The ends of a column's range, and
    an example of its dates or measurements, are each one person's value, and are left out.

    With `every_count` the larger counts are hidden too, because one of them may be the total from
    which a blank row of a table follows.
    """

    def rows(found: re.Match[str]) -> str:
        count = found[1].count(",") + 1 + _whole(found[2] or "0")
        if count < min_cell:
            return f", fewer than {min_cell} of its rows:"
        return ", some of its rows:" if every_count else found[0]

    def number(found: re.Match[str]) -> str:
        if not _whole(found[0]) or _ADVICE.search(found.string[: found.start()]):
            return found[0]
        if _whole(found[0]) < min_cell:
            return f"fewer than {min_cell}"
        return "[hidden]" if every_count else found[0]

    if min_cell > 1:
        text = _RANGE.sub("which stands apart from all others.", text)
        text = _EXAMPLE.sub("", text)
    return _COUNT.sub(number, _ROWS.sub(rows, text))


def _whole(digits: str) -> int:
    return int(digits.replace(",", ""))
