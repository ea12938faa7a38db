"""The tutorials run at their full size, and show what they print."""

import re

import pytest

from manual.tutorials import PAGES
from manual.tutorials.agreement import disagreements
from manual.tutorials.pages import run_page
from manual.tutorials.pictures import listed_pictures

NAMED_FILE = re.compile(r"\b(?:runs|release|paper)/[\w/]+\.\w+")


# tests/system/test_install.py compares the README with the demo that it runs.
@pytest.mark.parametrize("name", [name for name in PAGES if name != "readme"])
def test_the_tutorial_shows_what_it_prints(name, tmp_path, blank_figures):
    shown = PAGES[name].read_text("utf-8")
    assert disagreements(shown, run_page(PAGES[name], tmp_path)) == [], "Run make tutorials."
    assert listed_pictures(shown)
    assert [path for path in NAMED_FILE.findall(shown) if not (tmp_path / path).exists()] == []


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("R1-01  -0.013  3,816  8e-10", True),
        ("R1-01   -0.012   3,820  8e-10", True),
        ("R1-01  0.013  3,816  8e-10", False),
        ("R1-01  -0.013  3,916  8e-10", False),
        ("R1-01  -0.013  3,816  8e-09", False),
        ("R1-02  -0.013  3,816  8e-10", False),
        ("R1-01  -0.013  3,816", False),
        ("R1-01  -0.013  3,816  8e-10\nwarning", False),
    ],
)
def test_only_last_digits_may_differ(printed, agrees):
    assert (disagreements("R1-01  -0.013  3,816  8e-10", printed) == []) == agrees


def test_stale_output_is_replaced_and_a_false_claim_is_refused(tmp_path):
    page = tmp_path / "page.md"
    text = (
        "```python\nx = 6 * 7\nprint(x)\n```\n```text\n{0}\n```\n"
        "<!-- check\nassert x > {1}\nanswer = str(x)\n-->\nIt is <!--=answer-->{0}<!--/-->.\n"
    )
    page.write_text(text.format(41, 40))
    assert run_page(page, tmp_path) == text.format(42, 40)
    page.write_text(text.format(42, 50))
    with pytest.raises(ValueError, match="no longer holds: assert x > 50"):
        run_page(page, tmp_path)
