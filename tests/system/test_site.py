"""A faulty page fails the site's build. `make site` builds the real pages."""

import json

import pytest
from mkdocs.commands.build import build
from mkdocs.config import load_config
from mkdocs.exceptions import Abort

from tests.manual import DOCS

CELLS = [
    {"cell_type": "markdown", "source": ["# A notebook"]},
    {"cell_type": "code", "source": ["print(6 * 7)"], "outputs": [{"text": ["42\n"]}]},
]


def built(folder, files):
    """Build a small site with the project's settings, but without the repository's own files."""
    docs = folder / "docs"
    docs.mkdir()
    for name, text in ({"notebook.ipynb": json.dumps({"cells": CELLS})} | files).items():
        (docs / name).write_text(text, "utf-8")
    config = load_config(
        str(DOCS.parent / "mkdocs.yml"),
        docs_dir=str(docs),
        site_dir=str(folder / "site"),
        nav=["index.md", "notebook.md"],
        hooks=[f"manual/site/{name}.py" for name in ("notebooks", "equations", "checks")],
        strict=True,
    )
    build(config)
    return folder / "site"


def test_equations_and_notebooks_become_plain_html(tmp_path):
    site = built(tmp_path, {"index.md": "It costs $5 or $6 if $a < b$.\n\n$$\n\\frac{1}{2}\n$$\n"})
    page = (site / "index.html").read_text("utf-8")
    assert "It costs $5 or $6" in page and "<mo>&lt;</mo>" in page and "<mfrac>" in page
    assert "<code>42\n</code>" in (site / "notebook.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("files", "warning"),
    [
        ({"index.md": r"$\frc{1}{2}$"}, "bad LaTeX"),
        ({"index.md": "So\n$$\nx\n$$"}, "without blank lines"),
        ({"index.md": "[a](notebook.md#nowhere)"}, "does not contain an anchor"),
        ({"index.md": "[a](nowhere.md)"}, "not found"),
        ({"index.md": "Text", "forgotten.md": "Text"}, "forgotten.md"),
        ({"index.md": "![a](https://example.org/a.png)"}, "from another host"),
        ({"index.md": "A list:\n- one\n- two"}, "different number of <li>"),
    ],
)
def test_a_fault_fails_the_build(files, warning, tmp_path, caplog):
    with pytest.raises(Abort):
        built(tmp_path, files)
    assert warning in caplog.text
