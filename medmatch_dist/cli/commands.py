"""What each command does. Results go to standard output, and all else to standard error."""

import json
import sys
import textwrap
from argparse import Namespace
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from medmatch_dist import limits
from medmatch_dist.cli.outline import render_outline
from medmatch_dist.cli.progress import Display
from medmatch_dist.cli.status import render_status
from medmatch_dist.job import runner
from medmatch_dist.job.example import write_example
from medmatch_dist.job.file import load_job, read_labels
from medmatch_dist.job.folder import load
from medmatch_dist.job.views import write_comparison, write_views
from medmatch_dist.report.comparison import side_by_side, tidy_comparison, unbounded_note
from medmatch_dist.report.disclosure import masked, min_cell_of, suppressed
from medmatch_dist.report.restyle import restyled
from medmatch_dist.report.text import printable, render_result, render_table
from medmatch_dist.result import MANUAL_HINT, Result
from medmatch_dist.runtime.execution import WAIT
from medmatch_dist.storage import first_write, locate


def tell(message: str) -> None:
    """Print a message to standard error."""
    print(printable(message), file=sys.stderr)


def tell_error(error: Exception) -> None:
    """Print an error with its notes, which are the warnings that came before it."""
    tell(f"error: {error}")
    _tell_warnings([note.removeprefix("warning: ") for note in getattr(error, "__notes__", [])])


def _tell_warnings(warnings: list[str]) -> None:
    """Print any warnings, and then where they are explained."""
    for warning in warnings:
        tell(f"warning: {warning}")
    if warnings:
        tell(MANUAL_HINT)


@contextmanager
def _progress_display() -> Iterator[Display]:
    """Show progress on standard error, and send anything else that is printed there too.

    Ray prints its own notices, such as a worker's death, to standard output.
    """
    with Display(sys.stderr) as display, redirect_stdout(sys.stderr):
        yield display


def demo_command(arguments: Namespace) -> None:
    job, truth = write_example(arguments.out / "example", "small", seed=0, two_step=True)
    tell(f"Estimating from the synthetic tables in {job.parent}")
    with _progress_display() as display:
        # The demo also shows that Ray works on this machine, so it uses Ray however fast it is.
        result = runner.run(job, arguments.out, workers=limits.cores(), progress=display)
    _print_result(result, arguments.out, truth)


def example_command(arguments: Namespace) -> None:
    job, _ = write_example(
        arguments.folder,
        arguments.size,
        arguments.seed,
        arguments.endogenous,
        arguments.model,
        arguments.features,
        two_step=True,
    )
    tell(f"Wrote {job}, with synthetic tables and truth.json beside it.")


def check_command(arguments: Namespace) -> None:
    job = load_job(arguments.job, dict(arguments.set))
    print(render_outline(job, arguments.all))


def run_command(arguments: Namespace) -> None:
    job = load_job(arguments.job, dict(arguments.set))
    # These are shown now as well as at the end, since a search can take hours.
    _tell_warnings([masked(each.with_code, job.min_cell) for each in job.input_warnings])
    for note in job.notes:
        tell(f"note: {masked(note, job.min_cell)}")
    with _progress_display() as display:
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
    _print_result(suppressed(result, min_cell_of(result)), arguments.out)


def status_command(arguments: Namespace) -> None:
    print(render_status(locate(arguments.folder)))


def report_command(arguments: Namespace) -> None:
    results = {name: load(name) for name in arguments.folders}
    labels = None if arguments.labels is None else read_labels(arguments.labels)
    results, out = restyled(results, labels, arguments.digits, arguments.min_cell), arguments.out
    if len(results) > 1:
        _compare_runs(results, out)
        return
    ((folder, result),) = results.items()
    with first_write():
        shown = write_views(result, locate(out or folder), figures=True)
    _print_result(shown, out or folder)


def schema_command(arguments: Namespace) -> None:
    from medmatch_dist.job.schema import job_schema  # it imports a model, which others need not

    text = json.dumps(job_schema(arguments.model), indent=1)
    if arguments.out is None:
        print(text)
    else:
        with first_write():
            locate(arguments.out).write(text + "\n")


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "demo": demo_command,
    "example": example_command,
    "check": check_command,
    "run": run_command,
    "status": status_command,
    "report": report_command,
    "schema": schema_command,
}


def _compare_runs(results: Mapping[str, Result], out: str | None) -> None:
    """Print runs side by side, each labelled by its folder's name or, if those clash, its path."""
    names = [Path(folder).name for folder in results]
    labels = names if len(set(names)) == len(names) and all(names) else list(results)
    named = dict(zip(labels, results.values(), strict=True))
    shown = {label: suppressed(result, min_cell_of(result)) for label, result in named.items()}
    with first_write():
        if out is None:
            for folder, result in results.items():
                write_views(result, locate(folder), figures=True)
        else:
            write_comparison(named, locate(out))
    tidy = tidy_comparison(shown)
    parts = render_table(side_by_side(tidy)), textwrap.fill(unbounded_note(tidy), 100)
    print("\n\n".join(filter(None, parts)), flush=True)
    _tell_warnings([f"{run}: {w.with_code}" for run, each in shown.items() for w in each.warnings])
    if out is None:
        tell("Add --out DIR to save this table.")
    else:
        tell(f"Report: {locate(out) / 'comparison.html'}")


def _print_result(
    result: Result, folder: str | Path, truth: Mapping[str, float] | None = None
) -> None:
    """Print the estimates and warnings of a result that may be shown, and the report's path."""
    print(render_result(result, truth), flush=True)
    _tell_warnings([warning.with_code for warning in result.warnings])
    tell(f"Report: {locate(folder) / 'report.html'}")
