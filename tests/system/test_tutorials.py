"""The manual's tutorials and its Python example run at their full size, as a reader would."""

import re
import shlex
from pathlib import Path

import pytest

from medmatch_dist.cli.main import main
from tests.manual import DOCS, block


@pytest.mark.parametrize("model", ["match", "access", "shortage"])
def test_the_tutorial_runs_from_top_to_bottom(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, ran = (DOCS / f"tutorial-{model}.md").read_text("utf-8"), set()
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


def test_the_python_example_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["example", "match", "example"]) == 0
    names = {}
    exec(block("running.md", "python"), names)
    assert names["gaps"].notna().all()
