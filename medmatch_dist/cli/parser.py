"""The commands and their arguments. The manual's page of commands is made from this help."""

import argparse
import tomllib
from pathlib import Path
from typing import Any

from medmatch_dist.job.choices import EXAMPLE_FEATURES, EXAMPLE_SIZES, MODELS
from medmatch_dist.version import __version__

Parser = argparse.ArgumentParser


def build_parser() -> Parser:
    parser = Parser(prog="medmatch", description="Structural estimation of medical labour markets.")
    parser.add_argument("--version", action="version", version=f"medmatch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, more: str) -> Parser:
        description = f"{summary} {more}"
        return commands.add_parser(name, help=summary, description=description, allow_abbrev=False)

    demo = command(
        "demo",
        "Estimate the small synthetic example, and show the truth beside it.",
        "It estimates the match model, and always uses Ray, so it also shows that Ray works here.",
    )
    demo.add_argument(
        "--out",
        type=Path,
        default=Path("medmatch-demo"),
        metavar="DIR",
        help="The run folder to write. The default is `medmatch-demo`.",
    )
    example = command(
        "example",
        "Write synthetic tables and a job file for them.",
        "The folder gets a CSV file for each table, `job.toml`, and `truth.json` with the "
        "parameters that generated the data.",
    )
    _add_example_arguments(example)
    check = command(
        "check",
        "Check a job and its tables, without estimating.",
        "It lists every error or, if there is none, any warnings, what a run would estimate, and "
        "a forecast of its time and memory.",
    )
    _add_job_arguments(check)
    check.add_argument("--all", action="store_true", help="List every market, term and moment.")
    run = command(
        "run",
        "Estimate a job, run its analyses, and write a run folder.",
        "If the folder holds part of this job already, the run carries on from there.",
    )
    _add_job_arguments(run)
    _add_run_arguments(run)
    status = command(
        "status",
        "Show how far a run has come.",
        "It gives the stage, the best objective, the workers and the time left.",
    )
    status.add_argument("folder", metavar="DIR", help="The run folder.")
    report = command(
        "report",
        "Write a run's tables and figures, or put runs side by side.",
        "It estimates nothing and needs no data, and it never changes `result.json`.",
    )
    _add_report_arguments(report)
    schema = command(
        "schema",
        "Describe a model's job files for an editor.",
        "It prints a JSON Schema, with which an editor can complete and check the keys.",
    )
    schema.add_argument("model", choices=MODELS, help="The model.")
    schema.add_argument("--out", metavar="FILE", help="Write the schema to this file instead.")
    completion = command(
        "completion",
        "Print a script that completes commands in a shell.",
        'In bash, switch it on with `eval "$(medmatch completion bash)"`.',
    )
    completion.add_argument("shell", choices=["bash", "zsh", "fish"], help="The shell.")
    return parser


def subcommands(parser: Parser) -> dict[str, Parser]:
    """Return the parser of each command, by its name."""
    return next(action.choices for action in parser._actions if isinstance(action.choices, dict))


def _add_example_arguments(example: Parser) -> None:
    example.add_argument("model", choices=MODELS, help="The model.")
    example.add_argument("folder", type=Path, metavar="DIR", help="The folder to write.")
    example.add_argument(
        "--size",
        choices=EXAMPLE_SIZES,
        default="small",
        help="The default, `small`, is quick to estimate. `paper` has about the size of the data "
        "in the model's paper.",
    )
    example.add_argument(
        "--seed",
        type=_whole_number,
        default=0,
        metavar="N",
        help="The seed from which the data are drawn, up to 1e+200. The default is 0.",
    )
    example.add_argument(
        "--endogenous",
        action="store_true",
        help="For the match model, make salary endogenous, so that it needs an instrument.",
    )
    example.add_argument(
        "--with",
        action="append",
        default=[],
        dest="features",
        choices=EXAMPLE_FEATURES,
        metavar="FEATURE",
        help="For the match model, add `idiosyncratic_tastes`, `distance`, `outside_option`, "
        "`priority`, `coordinates` or `lasting_quality`. Repeat the option to add several. For the "
        "access model, `claims` writes records of people and visits in place of counts.",
    )


def _add_job_arguments(command: Parser) -> None:
    command.add_argument("job", metavar="JOB", help="The job file, as a path or a URI.")
    command.add_argument(
        "--set",
        type=_override,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="Replace a key of the job, as in `--set estimate.draws=200` or "
        "`--set 'estimate.fixed.taste_sd:log(beds)=0'`. Analyses and prepare steps are numbered "
        "from 1, as in `--set analysis.2.draws=20`. Repeat the option to replace several keys.",
    )


def _add_run_arguments(run: Parser) -> None:
    run.add_argument(
        "--out", required=True, metavar="DIR", help="The run folder, as a path or a URI."
    )
    run.add_argument(
        "--overwrite",
        action="store_true",
        help="Replace the run that the folder holds. Without this, a folder that holds another "
        "job is refused.",
    )
    run.add_argument(
        "--wait",
        type=float,
        metavar="SECONDS",
        help="How long to go without any worker before the run fails. The default is 900.",
    )
    run.add_argument(
        "--workers",
        type=int,
        metavar="N",
        help="The most cores to use, up to 1,000,000. The default is one for each task that can "
        "run at once, up to all the cores.",
    )
    where = run.add_mutually_exclusive_group()
    where.add_argument("--address", metavar="ADDR", help="Join the Ray cluster at this address.")
    where.add_argument(
        "--serial",
        action="store_true",
        help="Run in one process, without Ray. It cannot be combined with --workers or --address.",
    )


def _add_report_arguments(report: Parser) -> None:
    report.add_argument(
        "folders", nargs="+", metavar="DIR", help="A run folder, or several to put side by side."
    )
    report.add_argument(
        "--out",
        metavar="DIR",
        help="Write here, and not into the run folder. A side-by-side table is saved only with "
        "this option.",
    )
    report.add_argument(
        "--min-cell",
        type=_whole_number,
        metavar="N",
        help="Hide the figures that rest on fewer people than this, in place of the job's "
        "`report.min_cell`, whose limit applies.",
    )
    report.add_argument(
        "--labels",
        metavar="FILE",
        help="A TOML file whose `[report.labels]` are added to the job's own.",
    )
    report.add_argument(
        "--digits",
        type=_whole_number,
        metavar="N",
        help="The number of decimals to show, up to 10, in place of the job's `report.digits`.",
    )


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
    except ValueError:  # Python reads no whole number of more than 4,300 digits
        raise argparse.ArgumentTypeError(f"{key} has too many digits") from None
