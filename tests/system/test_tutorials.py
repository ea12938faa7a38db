"""The manual's tutorials and its Python example run at their full size, as a reader would."""

import re
import shlex
from pathlib import Path

import pytest

from medmatch_dist.cli.main import main
from medmatch_dist.report import figures
from tests.manual import DOCS, block


@pytest.fixture
def each_figure_drawn_once(monkeypatch):
    """Draw a figure only the first time that it is asked for, which is as SVG for the report.

    A tutorial's commands would draw it several times. tests/report checks the other formats.
    """
    render, drawn = figures.render_figure, {}

    def render_once(drawing, table, *form):
        key = repr(drawing), table.to_csv()
        if key not in drawn:
            drawn[key] = render(drawing, table, *form)
        return drawn[key]

    monkeypatch.setattr(figures, "render_figure", render_once)


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_tutorial_runs_from_top_to_bottom(model, tmp_path, monkeypatch, each_figure_drawn_once):
    monkeypatch.chdir(tmp_path)
    text, ran = (DOCS / f"tutorials/{model}.md").read_text("utf-8"), set()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        ran.add(language)
        if language == "toml":
            Path(re.search("Save this as `(.*?)`", text)[1]).write_text(code)
        elif language == "python":
            exec(code, {})
        else:
            for _, *words in map(shlex.split, code.splitlines()):
                assert main(words + ["--serial"] * (words[0] == "run")) == 0
    assert ran == {"sh", "toml", "python"}
    assert all(Path(path).exists() for path in re.findall(r"(?:runs|release)/[\w/]+\.\w+", text))


def test_the_python_example_runs(tmp_path, monkeypatch, blank_figures, without_test_for_tastes):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "match", "example"]) == 0
    names = {}
    exec(block("how-to/running.md", "python"), names)
    assert names["gaps"].notna().all()
