"""Running a job into a run folder."""

import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from medmatch_dist.errors import InputError, listing
from medmatch_dist.job.file import Job, load_job
from medmatch_dist.job.folder import RESULT, jsonable, load, save, table_path, write_views
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Placement
from medmatch_dist.runtime.progress import Listener, Progress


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
    """Estimate a job, and write the run folder `out`.

    If `out` holds this job's result already, that is returned. Another job's result is refused
    unless `overwrite` is set. See `load_job` for `overrides`, and `Problem.fit` for the rest.
    """
    Placement(workers, address, serial).check()
    if not isinstance(job, Job):
        job = load_job(job, overrides)
    elif overrides:
        raise InputError("This job is loaded already. Give the overrides to load_job.")
    folder = Path(out)
    previous = load(folder) if (folder / RESULT).exists() else None
    if previous is not None and not overwrite:
        _check_same(job, previous, folder)
        if progress:
            progress(Progress(f"{folder} holds this job's result already"))
        write_views(previous, folder)
        return previous

    _check_writable(folder)
    result = job.problem.fit(workers=workers, address=address, serial=serial, progress=progress)
    result = replace(result, job=jsonable(job.settings), data_hashes=job.data_hashes)
    save(result, folder)
    for stale in previous.tables.keys() - result.tables.keys() if previous else ():
        table_path(folder, stale).unlink(missing_ok=True)
    return result


def _check_same(job: Job, previous: Result, folder: Path) -> None:
    # A table that has moved is the same table.
    now, then = ({**settings, "data": None} for settings in (jsonable(job.settings), previous.job))
    changes = [
        *_changed_keys(now, then),
        *(f"the {role} table" for role in _changed_keys(job.data_hashes, previous.data_hashes)),
    ]
    if changes:
        raise InputError(
            f"{folder} holds the result of a different job (changed: {listing(changes, 10)}). "
            "Choose another folder, or pass --overwrite to replace it."
        )


def _changed_keys(now: Mapping[str, Any], then: Mapping[str, Any]) -> Iterator[str]:
    for key in sorted(now.keys() | then.keys()):
        new, old = now.get(key), then.get(key)
        if isinstance(new, dict) and isinstance(old, dict):
            yield from (f"{key}.{inner}" for inner in _changed_keys(new, old))
        elif new != old:
            yield key


def _check_writable(folder: Path) -> None:
    """Now, rather than after hours of search."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another.") from None
