"""docs/warnings has an entry for every warning in the source, and quotes each as it is."""

import textwrap

import pytest

from tests.warning_pages import (
    FOLDER,
    index_page,
    not_in_source,
    not_quoted,
    read_entries,
    scan_source,
)
from tests.warning_texts import Scan, Text, script_texts

# The scan cannot tell that these two outcomes of a shortage search are never called degenerate.
NEVER_SHOWN = {("no maximum",), ("the correlation is at its bound",)}


@pytest.fixture(scope="module")
def scan():
    return scan_source()


@pytest.fixture(scope="module")
def entries():
    return read_entries()


def test_the_words_of_every_warning_are_found(scan):
    """If this fails, word that warning in a variable or function with "warn" in its name."""
    assert scan.unread == []


def test_every_warning_has_an_entry(scan, entries):
    quotations = [quotation for entry in entries for quotation in entry.quotations]
    missing = [text for text in not_quoted(scan.texts, quotations) if text.parts not in NEVER_SHOWN]
    assert not missing, "\n".join(["Quote these in docs/warnings:", *sorted(map(str, missing))])


def test_every_entry_quotes_the_source(scan, entries):
    stale = [
        f"{entry.link}: {' '.join(words)}"
        for entry in entries
        for quotation in entry.quotations
        if (words := not_in_source(scan.texts, quotation))
    ]
    assert not stale, "\n".join(["No warning has these words:", *stale])


def test_every_entry_is_complete(entries):
    parts = "\n> ", "**Meaning:**", "**Can you report it?**", "**What to do:**"
    assert [entry.link for entry in entries if not all(part in entry.body for part in parts)] == []
    assert len({entry.link for entry in entries}) == len(entries)


def test_the_index_is_current(entries):
    is_current = (FOLDER / "index.md").read_text("utf-8") == index_page(entries)
    assert is_current, "Run python -m tests.warning_pages."


def scan_of(code):
    helpers = """
        NEW = "Something new."
        def wording() -> str:
            return "Something new."
    """
    return Scan({"a.py": textwrap.dedent(code), "b.py": textwrap.dedent(helpers)})


@pytest.mark.parametrize(
    "code",
    [
        'found.warnings.append("Something new.")',
        'self.warnings += ["Something new."] * is_bad',
        'warnings.extend("Something new." for _ in rows)',
        'Findings(warnings=["Something new."])',
        'record = {"warnings": ["Something new."]}',
        'class Found:\n  tables: dict\n  warnings: list\nFound({}, ["Something new."])',
        'table.warn(column, rows, "kind", "Something new.")',
        'warnings.warn("Something new.", stacklevel=2)',
        'self._say("Something new.")',
        'tell("warning: Something new.")',
        'def fit_warnings(x):\n  if x:\n    yield "Something new."',
        'def f(x):\n  why = "Something new." if x else ""\n  warn(f"{x}: {why}")',
        'def f():\n  parts = []\n  parts.append("Something new.")\n  warn(" ".join(parts))',
        "warn(NEW)",
        "warn(helpers.wording())",
    ],
)
def test_the_scan_finds_each_way_to_warn(code):
    scan = scan_of(code)
    assert [text.parts for text in scan.texts] == [("Something new.",)]
    assert scan.unread == []


def test_the_scan_reports_a_warning_that_it_cannot_read():
    assert scan_of("found.warnings.append(fit.message)").unread == ["a.py:1: fit.message"]


def test_the_scan_leaves_out_notes_and_errors():
    code = 'def fit_warnings():\n  notes.append("Only a note.")\n  raise Error("Only an error.")'
    assert scan_of(code).texts == set()


def test_a_scripts_warning_can_span_lines():
    code = 'echo "warning: node $node is late," \\\n  "by ${seconds:-0} s." >&2'
    assert [text.parts for text in script_texts("a.sh", code)] == [
        ("node ", " is late, by ", " s.")
    ]


@pytest.mark.parametrize(
    ("quotation", "is_quoted", "stale"),
    [
        ("Only `3` starts agree. Raise it.", True, ""),
        ("Only `3` starts agree. Raise it. Or stop.", True, "Or stop"),
        ("Only `3` good starts agree. Raise it.", True, "good"),
        ("Only `3` starts agree.", False, "Only starts agree"),
    ],
)
def test_a_quotation_is_compared_both_ways(quotation, is_quoted, stale):
    texts = [Text("a.py:1", ("Only ", " starts agree. Raise it."))]
    assert (not_quoted(texts, [quotation]) == []) is is_quoted
    assert not_in_source(texts, quotation) == stale.split()
