"""What each command does. Results go to standard output, and all else to standard error."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Mapping
from pathlib import Path

from medmatch_dist.cli.progress import Display
from medmatch_dist.cli.status import render_status
from medmatch_dist.job import runner
from medmatch_dist.job.example import write_example
from medmatch_dist.job.file import load_job
from medmatch_dist.job.folder import load, write_views
from medmatch_dist.report.text import printable, render_result, render_table
from medmatch_dist.result import Result
from medmatch_dist.runtime.host import WAIT
from medmatch_dist.storage import locate


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


def demo(arguments: Namespace) -> None:
    job, truth = write_example(arguments.out / "example", "small", seed=0)
    tell(f"Estimating from the synthetic tables in {job.parent}")
    with Display(sys.stderr) as display:
        result = runner.run(job, arguments.out, progress=display)
    _show(result, arguments.out, truth)


def example(arguments: Namespace) -> None:
    job, _ = write_example(
        arguments.folder, arguments.size, arguments.seed, arguments.endogenous, arguments.model
    )
    tell(f"Wrote {job}, with synthetic tables and truth.json beside it.")


def check(arguments: Namespace) -> None:
    table, lists = load_job(arguments.job, dict(arguments.set)).outline()
    print(render_table(table))
    for title, items in lists.items():
        _list(title, items)


def run(arguments: Namespace) -> None:
    job = load_job(arguments.job, dict(arguments.set))
    for note in job.notes:
        tell(f"note: {note}")
    with Display(sys.stderr) as display:
        result = runner.run(
            job,
            arguments.out,
            workers=arguments.workers,
            address=arguments.address,
            serial=arguments.serial,
            wait=WAIT if arguments.wait is None else arguments.wait,
            overwrite=arguments.overwrite,
            progress=display,
        )
    _show(result, arguments.out)


def status(arguments: Namespace) -> None:
    print(render_status(locate(arguments.folder)))


def report(arguments: Namespace) -> None:
    for folder, result in [(folder, load(folder)) for folder in arguments.folders]:
        write_views(result, locate(folder))
        _show(result, folder)


def _show(result: Result, folder: str | Path, truth: Mapping[str, float] | None = None) -> None:
    print(render_result(result, truth), flush=True)
    for warning in result.warnings:
        tell(f"warning: {warning}")
    tell(f"Report: {locate(folder) / 'report.html'}")


def _list(title: str, items: Iterable[str]) -> None:
    lines = [f"  {printable(item)}" for item in items]
    if lines:
        print(f"\n{title}:", *lines, sep="\n")
