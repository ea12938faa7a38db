"""Every warning has a code, which is public and so is pinned in tests/warning_codes."""

import re
from pathlib import Path

from medmatch_dist.warning import catalog

AREAS = "input", "match", "order", "access", "shortage", "run"


def test_the_codes_are_the_pinned_ones():
    """Add a new code to a list. Never change one, since users' programs and saved runs hold it."""
    lists = (Path(__file__).parent / "warning_codes").glob("*.txt")
    pinned = [code for path in lists for code in path.read_text("utf-8").split()]
    assert sorted(kind.code for kind in catalog()) == sorted(set(pinned))


def test_codes_are_short_and_plain():
    pattern = rf"({'|'.join(AREAS)})(-[a-z0-9]+)+"
    codes = [kind.code for kind in catalog()]
    assert [code for code in codes if len(code) > 36 or not re.fullmatch(pattern, code)] == []


def test_each_part_of_a_message_is_used():
    for kind in catalog():
        templates = [kind.message, *(t for part in kind.parts.values() for t in part.values())]
        assert all(f"{{{name}}}" in "".join(templates) for name in kind.parts), kind.code
