"""Every warning has a code, which is public and so is pinned in tests/warning_codes."""

import re
from pathlib import Path

import medmatch_dist as mm
from manual.reference import FOLDER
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


def test_each_entry_has_a_heading_of_its_own_on_a_page_of_the_manual():
    for kind in catalog():
        page = (FOLDER / "warnings" / f"{kind.section.page}.md").read_text("utf-8")
        assert page.count(f"### {kind.title}\n") == 1, kind.code


def test_every_kind_is_raised_somewhere():
    """A kind that nothing names would stay in the manual after its check was removed."""
    paths = list(Path(mm.__file__).parent.rglob("*.py"))
    defined, used = set(), set()
    for path in paths:
        source = path.read_text("utf-8")
        defined |= set(re.findall(r"(?m)^(\w+) = WarningKind\(", source))
        if "warning_kinds" not in path.as_posix():
            used |= set(re.findall(r"\b[A-Z][A-Z0-9_]+\b", source))
    assert defined and not defined - used


def test_each_part_of_a_message_is_used():
    for kind in catalog():
        templates = [kind.message, *(t for part in kind.parts.values() for t in part.values())]
        assert all(f"{{{name}}}" in "".join(templates) for name in kind.parts), kind.code
