"""Running a page from top to bottom, as a reader would, and filling in what it shows.

Every `sh` and `python` block is run. A `toml` block is written to the file that the words "Save
this as" name before it. A `text` block is replaced by the output of the code that ran last. The
rest is steered by HTML comments, which a reader does not see:

    <!-- show: A | B -->          Before a `text` block: show those paragraphs of the last command's
                                  output that start with A or B. Each warning is a paragraph.
    <!-- rows: FILE COLUMNS -->   Before a table: fill it with the first rows of a CSV file. Without
                                  any columns, all are shown.
    <!-- run: COMMAND -->         Before an `sh` block: run this in its place, or `nothing`.
    <!-- check ... -->            Python, on lines of its own. It asserts what the prose claims.
    <!--=NAME-->123<!--/-->       In a sentence: the text that a check has assigned to NAME.

A page must show every warning that its runs give. `pictures.py` describes its pictures.
"""

import io
import re
import shlex
import textwrap
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd

from manual.tutorials.notebook import run_notebook
from medmatch_dist.cli.main import main
from medmatch_dist.job import runner

_PARTS = re.compile(
    r"Save this as\s`(?P<file>[^`]+)`"
    r"|(?:<!-- (?:show|run): (?P<option>[^\n]+) -->\n)?```(?P<language>\w+)\n(?P<code>.*?)```"
    r"|<!-- rows: (?P<rows>[^\n]+) -->\n\n(?P<table>(?:\|[^\n]*\n)+)"
    r"|<!-- check\n(?P<check>.*?)-->"
    r"|<!--=(?P<name>\w+)-->(?P<value>.*?)<!--/-->",
    re.DOTALL,
)
_ROWS, _WIDTH = 3, 100


def run_page(page: Path, folder: Path) -> str:
    """Run a Markdown page or a notebook in an empty folder, and return it with the new output."""
    text = page.read_text("utf-8")
    if page.suffix == ".ipynb":
        text = run_notebook(text, folder)
    else:
        reader = _Reader()
        with chdir(folder):
            text = _PARTS.sub(reader.follow, text)
        if hidden := [warning for warning in reader.warnings if warning not in text]:
            raise ValueError("\n".join([f"{page.name} does not show these warnings:", *hidden]))
    if folder.name in text:
        raise ValueError(f"The output of {page.name} names the temporary folder.")
    return text


class _Reader:
    """What someone who follows a page has so far: Python's variables, and the last output."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self._file = ""
        self._output = ""  # of the last command or Python block
        self._paragraphs: list[str] = []  # of the last command
        self._variables: dict[str, Any] = {}
        self._checked: dict[str, Any] = {}  # kept apart, so that visible code cannot rely on it

    def follow(self, part: re.Match[str]) -> str:
        """Act on one part of the page, and return the text that takes its place."""
        if part["file"]:
            self._file = part["file"]
        elif part["rows"]:
            return _replaced(part, "table", _first_rows(*part["rows"].split()))
        elif part["check"]:
            self._checked |= self._variables
            for line in part["check"].splitlines():
                try:
                    exec(line, self._checked)
                except AssertionError:
                    raise ValueError(f"The prose no longer holds: {line}") from None
        elif part["name"]:
            return _replaced(part, "value", self._checked[part["name"]])
        elif part["language"] == "text":
            text = _excerpt(self._paragraphs, part["option"]) if part["option"] else self._output
            lines = text.rstrip().splitlines()
            return _replaced(part, "code", "".join(f"{line.rstrip()}\n" for line in lines))
        elif part["language"] == "toml":
            Path(self._file).write_text(part["code"], "utf-8")
        elif part["language"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(part["code"], self._variables)
            self._output = printed.getvalue()
        elif part["language"] == "sh" and part["option"] != "nothing":
            for line in (part["option"] or part["code"]).splitlines():
                self._run_command(shlex.split(line, comments=True))
        return part[0]

    def _run_command(self, words: list[str]) -> None:
        """Run a medmatch command in this process. Without Ray its results are the same."""
        if words[0] != "medmatch":
            raise ValueError(f"Only medmatch's commands can be run, and not {words[0]}.")
        run = runner.run

        def run_serially(*arguments: Any, **options: Any) -> Any:
            options.update(serial=True, workers=None)
            return run(*arguments, **options)

        with (
            patch.object(runner, "run", run_serially),
            redirect_stdout(io.StringIO()) as printed,
            redirect_stderr(io.StringIO()) as told,
        ):
            status = main(words[1:])
        if status:
            raise ValueError(f"{shlex.join(words)} failed:\n{told.getvalue()}")
        # The other lines of standard error are progress, with times that differ from run to run.
        messages = [
            textwrap.fill(line, _WIDTH, break_on_hyphens=False)
            for line in told.getvalue().splitlines()
            if line.startswith(("note: ", "warning: "))
        ]
        messages = list(dict.fromkeys(messages))  # a warning about input is printed twice
        self._paragraphs = [*printed.getvalue().rstrip().split("\n\n"), *messages]
        self._output = "\n\n".join(self._paragraphs)
        if words[1] != "report":
            self.warnings += [text for text in messages if text.startswith("warning")]


def _excerpt(paragraphs: list[str], starts: str) -> str:
    """Join the paragraphs that begin with one of `starts`, which are separated by `|`."""
    chosen = []
    for start in starts.split(" | "):
        if not (found := [text for text in paragraphs if text.startswith(start)]):
            raise ValueError("\n\n".join([f"No paragraph starts with {start!r}:", *paragraphs]))
        chosen += found
    return "\n\n".join(chosen)


def _first_rows(file: str, *columns: str) -> str:
    table = pd.read_csv(file, nrows=_ROWS, dtype=str, keep_default_na=False)
    table = table[list(columns or table.columns)]
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _replaced(part: re.Match[str], group: str, text: str) -> str:
    before = part.string[part.start() : part.start(group)]
    return before + text + part.string[part.end(group) : part.end()]
