"""The ``medmatch`` command: its arguments and exit codes."""

import argparse
import io
import os
import signal
import sys
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from medmatch_dist import __version__
from medmatch_dist.errors import InputError, RunError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0 if it succeeds, 2 for bad input and 1 for any other failure."""
    # On Windows, output to a file or a pipe is in a code page that lacks most letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # NumPy on macOS does its linear algebra in Accelerate, whose threads only this can limit.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    parser = _parser()
    arguments = parser.parse_args(argv)
    if arguments.command == "completion":
        if isinstance(sys.stdout, io.TextIOWrapper):  # Git Bash cannot read a script with CRLF
            sys.stdout.reconfigure(newline="\n")
        print(_completion(parser, arguments.shell))
        return 0
    advice = ""
    if arguments.command in ("run", "demo"):
        advice = "\nThe same command carries on from the last checkpoint."
    # SIGTERM and Windows' Ctrl-Break are treated like Ctrl-C, so that the run saves its checkpoints
    # and stops its workers.
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGBREAK") if hasattr(signal, name)]
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in numbers}
    try:
        from medmatch_dist.cli import commands  # imported late, so that --help is instant

        try:
            commands.COMMANDS[arguments.command](arguments)
        except InputError as error:
            commands.tell("\n".join([f"error: {error}", *getattr(error, "__notes__", [])]))
            return 2
        except MemoryError:
            commands.tell("error: out of memory. Use fewer workers or terms, or a larger machine.")
            return 1
        except RunError as error:
            commands.tell(f"error: {error}{advice}")
            return 1
    except KeyboardInterrupt:
        print(f"\nInterrupted.{advice}", file=sys.stderr)
        return 1
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="medmatch", description="Structural estimation of medical labour markets."
    )
    parser.add_argument("--version", action="version", version=f"medmatch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    demo = command("demo", "estimate the small synthetic example, and show the truth beside it")
    demo.add_argument("--out", type=Path, default=Path("medmatch-demo"), metavar="DIR")

    example = command("example", "write synthetic tables, job.toml and truth.json")
    example.add_argument("model", choices=["match", "access", "shortage"])
    example.add_argument("folder", type=Path, metavar="DIR")
    example.add_argument("--size", choices=["small", "paper"], default="small")
    example.add_argument("--seed", type=_whole_number, default=0, metavar="N")
    example.add_argument(
        "--endogenous", action="store_true", help="match: salary needs an instrument"
    )
    match_features = "idiosyncratic_tastes", "distance", "outside_option", "priority", "coordinates"
    example.add_argument(
        "--with",
        action="append",
        default=[],
        dest="features",
        choices=[*match_features, "claims"],
        help="match: add this to the true model, once or more. access: claims, to write records "
        "in place of counts",
    )

    check = command("check", "validate a job and list what it would estimate")
    run = command("run", "estimate a job, run its analyses, and write a run folder")
    for job_command in (check, run):
        job_command.add_argument("job", metavar="JOB")
        job_command.add_argument(
            "--set",
            type=_override,
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override a key of the job, as in estimate.draws=200",
        )
    check.add_argument("--all", action="store_true", help="list every market, term and moment")
    run.add_argument("--out", required=True, metavar="DIR", help="the run folder: a path or a URI")
    run.add_argument("--overwrite", action="store_true", help="replace another run in DIR")
    run.add_argument("--wait", type=float, metavar="SECONDS", help="for a worker, at most")
    run.add_argument(
        "--workers", type=int, metavar="N", help="default: every core there is work for"
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--address", metavar="ADDR", help="join a running Ray cluster")
    where.add_argument("--serial", action="store_true", help="one process, without Ray")

    status = command("status", "show how far a run has come")
    status.add_argument("folder", metavar="DIR")

    report = command("report", "write a run's tables and figures, or put runs side by side")
    report.add_argument("folders", nargs="+", metavar="DIR")
    report.add_argument("--out", metavar="DIR", help="write here, and not into the run folder")
    report.add_argument(
        "--min-cell", type=_whole_number, metavar="N", help="blank what rests on fewer people"
    )
    report.add_argument("--labels", metavar="FILE", help="a TOML file with [report.labels]")
    report.add_argument("--digits", type=_whole_number, metavar="N", help="decimals to show")

    completion = command("completion", "print a script that completes commands in a shell")
    completion.add_argument("shell", choices=["bash", "zsh", "fish"])
    return parser


def _completion(parser: argparse.ArgumentParser, shell: str) -> str:
    """Return the script that completes commands, files and folders in that shell."""
    import shtab

    for choices in (action.choices for action in parser._actions):
        if not isinstance(choices, dict):  # only the subcommands' choices are a dict of parsers
            continue
        for command in choices.values():
            for action in command._actions:
                if action.metavar in ("JOB", "DIR"):
                    action.complete = shtab.FILE if action.metavar == "JOB" else shtab.DIRECTORY
    return str(shtab.complete(parser, shell))


def _whole_number(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError("give a whole number of at least 0")
    return int(text)


def _override(text: str) -> tuple[str, Any]:
    """Split the ``KEY=VALUE`` of ``--set``.

    The value is read as TOML or, failing that, as plain text. A quoted key may hold an equals sign.
    """
    key, value = text.split("=", 1) if "=" in text else ("", "")
    if '"=' in text and key.count('"') == 1:
        key, value = text.split('"=', 1)
    if not key:
        raise argparse.ArgumentTypeError("write KEY=VALUE, as in estimate.draws=200")
    try:
        return key, tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return key, value
