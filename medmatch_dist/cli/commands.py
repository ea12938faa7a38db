"""What each command does. Results go to standard output, and all else to standard error."""

import sys
from argparse import Namespace
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path, PurePosixPath

from medmatch_dist.cli.progress import Display
from medmatch_dist.cli.status import render_status
from medmatch_dist.job import runner
from medmatch_dist.job.example import write_example
from medmatch_dist.job.file import load_job
from medmatch_dist.job.folder import load
from medmatch_dist.job.views import write_comparison, write_views
from medmatch_dist.report.comparison import side_by_side, tidy_comparison
from medmatch_dist.report.disclosure import least_cell, masked, suppressed, without_small_cells
from medmatch_dist.report.text import printable, render_result, render_table
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import WAIT, WorkerOptions
from medmatch_dist.storage import first_write, locate

_CORRECTED_SINCE = ("0.1.0",)  # the versions whose results a later one corrects


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def _progress() -> Iterator[Display]:
    """Ray prints its own notices, such as a worker's death, to standard output."""
    with Display(sys.stderr) as display, redirect_stdout(sys.stderr):
        yield display


def demo(arguments: Namespace) -> None:
    job, truth = write_example(arguments.out / "example", "small", seed=0)
    tell(f"Estimating from the synthetic tables in {job.parent}")
    with _progress() as display:
        result = runner.run(job, arguments.out, progress=display)
    _show(result, arguments.out, truth)


def example(arguments: Namespace) -> None:
    job, _ = write_example(
        arguments.folder, arguments.size, arguments.seed, arguments.endogenous, arguments.model
    )
    tell(f"Wrote {job}, with synthetic tables and truth.json beside it.")


def check(arguments: Namespace) -> None:
    job = load_job(arguments.job, dict(arguments.set))
    table, lists = job.outline()
    print(render_table(without_small_cells(table, job.min_cell)))
    for title, items in lists.items():
        _list(title, (masked(item, job.min_cell) for item in items))
    _list("Time and memory", [job.forecast().describe(WorkerOptions().local_workers)])


def run(arguments: Namespace) -> None:
    job = load_job(arguments.job, dict(arguments.set))
    for note in job.notes:
        tell(f"note: {masked(note, job.min_cell)}")
    with _progress() as display:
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
    results, out, least = (
        {name: load(name) for name in arguments.folders},
        arguments.out,
        arguments.min_cell,
    )
    if len(results) == 1:
        ((folder, result),) = results.items()
        with first_write():
            write_views(result, locate(out or folder), True, least)
        _show(result, out or folder, least=least)
        return
    names = [PurePosixPath(folder).name for folder in results]
    labels = names if len(set(names)) == len(names) and all(names) else list(results)
    shown = {
        label: suppressed(result, least_cell(result) if least is None else least)
        for label, result in zip(labels, results.values(), strict=True)
    }
    with first_write():
        if out is None:
            for folder, result in results.items():
                write_views(result, locate(folder), True, least)
        else:
            write_comparison(shown, locate(out))
    print(render_table(side_by_side(tidy_comparison(shown))), flush=True)
    for label, result in shown.items():
        for warning in result.warnings:
            tell(f"warning: {label}: {warning}")
    tell(
        "Add --out DIR to save this table."
        if out is None
        else f"Report: {locate(out) / 'comparison.html'}"
    )


def _show(
    result: Result,
    folder: str | Path,
    truth: Mapping[str, float] | None = None,
    least: int | None = None,
) -> None:
    result = suppressed(result, least_cell(result) if least is None else least)
    print(render_result(result, truth), flush=True)
    for warning in result.warnings:
        tell(f"warning: {warning}")
    if (saved_by := result.versions.get("medmatch_dist")) in _CORRECTED_SINCE:
        tell(
            f"warning: medmatch {saved_by} saved this run, and some of its results have been "
            "corrected since. CHANGELOG.md says which. To compute them again, run the job with "
            "--overwrite."
        )
    tell(f"Report: {locate(folder) / 'report.html'}")


def _list(title: str, items: Iterable[str]) -> None:
    lines = [f"  {printable(item)}" for item in items]
    if lines:
        print(f"\n{title}:", *lines, sep="\n")
