"""The page of commands, made from the command line's own parser."""

import argparse
import re
from collections.abc import Iterator

from manual.reference.layout import bullets, fenced, paragraph
from medmatch_dist.cli.parser import build_parser, subcommands

_OPENING = """\
# Commands

This page lists every command and its options. `medmatch COMMAND --help` shows the same text, and
`medmatch --version` prints the version. [Run a job](../how-to/running.md) shows the commands at
work together."""

_EXIT_CODES = """\
| Code | Meaning |
| --- | --- |
| 0 | The command finished. There may still be [warnings](../warnings/index.md) to read |
| 2 | The input is wrong, and the message says how to correct it. It is checked before Ray starts |
| 1 | Anything else, such as an interruption or a full disk |

Results go to standard output. Progress, the time left, warnings and errors go to standard error."""


def commands_page() -> Iterator[str]:
    commands = subcommands(build_parser())
    yield _OPENING
    rows = (
        f"| [`{name}`](#{name}) | {str(command.description).split('. ')[0].rstrip('.')} |"
        for name, command in commands.items()
    )
    yield "\n".join(["| Command | Purpose |", "| --- | --- |", *rows])
    for name, command in commands.items():
        arguments = [action for action in command._actions if action.dest != "help"]
        usage = [_written(each) for each in arguments if each.required]
        if not all(each.required for each in arguments):
            usage.append("[OPTIONS]")
        yield f"## `{name}`"
        yield fenced(" ".join([command.prog, *usage]), "text")
        yield paragraph(_with_code(str(command.description)))
        yield bullets(f"**`{_written(each)}`**: {_with_code(str(each.help))}" for each in arguments)
    yield from ("## Exit codes", _EXIT_CODES)


def _written(action: argparse.Action) -> str:
    """Return an argument as it is written in a command, such as `--size small|paper`."""
    value = "" if action.nargs == 0 else str(action.metavar or "|".join(action.choices or ()))
    return " ".join([*action.option_strings, *filter(None, [value])]) + " ..." * (
        action.nargs == "+"
    )


def _with_code(text: str) -> str:
    """Mark the options in a help text as code, unless they are within code already."""
    return re.sub(r"(`[^`]*`)|(--[a-z-]+)", lambda found: found[1] or f"`{found[2]}`", text)
