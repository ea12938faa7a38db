"""Running a job into a run folder."""

import tempfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from medmatch_dist.errors import InputError, listing
from medmatch_dist.job.file import load_job
from medmatch_dist.job.folder import RESULT, load, save, table_path, write_views
from medmatch_dist.job.kinds import Job
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.pool import Placement
from medmatch_dist.runtime.progress import Listener, Progress, unheard
from medmatch_dist.settings import changed_keys


def run(
    job: str | Path | Job,
    out: str | Path,
    *,
    workers: int | None = None,
    address: str | None = None,
    serial: bool = False,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
) -> Result:
    """Estimate a job, run its analyses, and write the run folder `out`.

    If `out` holds this job's estimate already, only new or changed analyses are run. Another job's
    is refused unless `overwrite` is set. See `load_job` for `overrides`, and `Problem.fit` for the
    rest.
    """
    placement = Placement(workers, address, serial)
    placement.check()
    if not isinstance(job, Job):
        job = load_job(job, overrides)
    elif overrides:
        raise InputError("This job is loaded already. Give the overrides to load_job.")
    folder = Path(out)
    previous = load(folder) if (folder / RESULT).exists() else None
    written = set(previous.tables if previous else ())
    latest = None if overwrite else previous
    if latest is not None:
        _check_same(job, latest, folder)
    if latest is not None and job.is_done(latest):
        (progress or unheard)(Progress(f"{folder} holds this job's result already"))
        write_views(latest, folder)
        return latest

    _check_writable(folder)
    stages: list[Result] = []

    def keep(result: Result) -> None:
        settings = jsonable(job.settings)
        if "analysis" in settings:  # the folder may hold more than the job now lists
            settings["analysis"] = [record["settings"] for record in result.analyses.values()]
        stages[:] = [replace(result, job=settings, data_hashes=job.data_hashes)]
        save(stages[0], folder)

    try:
        job.carry_out(latest, placement, progress or unheard, keep)
    finally:
        for result in stages:  # what was finished, even if a later stage failed
            write_views(result, folder)
            for stale in written - result.tables.keys():
                table_path(folder, stale).unlink(missing_ok=True)
    return stages[0]


def _check_same(job: Job, previous: Result, folder: Path) -> None:
    # A table that has moved is the same table, and analyses can be added to a finished run.
    now, then = (
        {**settings, "data": None, "analysis": None}
        for settings in (jsonable(job.settings), previous.job)
    )
    tables = changed_keys(job.data_hashes, previous.data_hashes, job.data_hashes)
    changes = [*changed_keys(now, then, job.chosen), *(f"the {role} table" for role in tables)]
    if changes:
        raise InputError(
            f"{folder} holds the result of a different job (changed: {listing(changes, 10)}). "
            "Choose another folder, or pass --overwrite to replace it."
        )


def _check_writable(folder: Path) -> None:
    """Now, rather than after hours of search."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
