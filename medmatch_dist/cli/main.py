"""The ``medmatch`` command: how it starts, how it is interrupted, and its exit codes."""

import argparse
import io
import os
import signal
import sys
from collections.abc import Sequence

from medmatch_dist.cli.parser import build_parser, subcommands
from medmatch_dist.errors import InputError, RunError


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return 0 if it succeeds, 2 for bad input and 1 for any other failure."""
    # On Windows, output to a file or a pipe is in a code page that lacks most letters.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # NumPy on macOS does its linear algebra in Accelerate, whose threads only this can limit.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    parser = build_parser()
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
            commands.tell_error(error)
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


def _completion(parser: argparse.ArgumentParser, shell: str) -> str:
    """Return the script that completes commands, files and folders in that shell."""
    import shtab

    kinds = {"JOB": shtab.FILE, "FILE": shtab.FILE, "DIR": shtab.DIRECTORY}
    for command in subcommands(parser).values():
        for action in command._actions:
            if action.metavar in kinds:
                action.complete = kinds[action.metavar]  # type: ignore[attr-defined]
    return str(shtab.complete(parser, shell))
