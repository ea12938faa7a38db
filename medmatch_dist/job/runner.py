"""Running a job into a run folder, from wherever an earlier attempt stopped."""

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from medmatch_dist.errors import InputError
from medmatch_dist.job.base import Job
from medmatch_dist.job.file import load_job
from medmatch_dist.job.folder import load_if_present, save
from medmatch_dist.job.resume import CheckpointFolder, as_it_was_run, refuse_changes
from medmatch_dist.job.views import remove_stale, write_views
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.execution import WAIT, Execution, WorkerOptions
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.run_lock import RunLock
from medmatch_dist.storage import Location, locate


def run(
    job: str | Path | Job,
    out: str | Path,
    *,
    workers: int | None = None,
    address: str | None = None,
    serial: bool = False,
    wait: float = WAIT,
    overrides: Mapping[str, Any] | None = None,
    overwrite: bool = False,
    progress: Listener | None = None,
) -> Result:
    """Estimate a job, run its analyses, and write a run folder, as `medmatch run` does.

    Work that the folder already holds for this job is not done again. An interrupted run therefore
    carries on, and a finished one only gains the analyses that are new or have changed.

    Args:
        job: The job file, as a path or a URI, or a job from `load_job`.
        out: The run folder, as a path or a URI.
        workers: The most cores to use. `Problem.fit` says where the work runs by default.
        address: The address of a running Ray cluster to join.
        serial: Whether to run in this process, without Ray.
        wait: How many seconds to go without any worker before the run fails.
        overrides: Values that replace keys of the job file, as for `load_job`.
        overwrite: Whether to replace the run that the folder holds.
        progress: A function to call as the work advances, as for `Problem.fit`.

    Returns:
        The `Result`, which `load` can read from the folder again.

    Raises:
        InputError: If the job or its tables are wrong, or if the folder holds another job and
            `overwrite` is not set.
        RuntimeError: If the machines fail, as when a disk is full or no worker comes. The same
            call then carries on from the last checkpoint.

    Examples:
        >>> from pathlib import Path
        >>> import medmatch_dist as mm
        >>> job = mm.write_example_job("shortage", "example")
        >>> result = mm.run(job, "run", overrides={"estimate.starts": 1}, serial=True)
        >>> list(result.parameters.columns)
        ['estimate', 'std_error', 'status']
        >>> Path("run/report.html").exists()
        True
    """
    options = WorkerOptions(workers, address, serial, wait)
    options.check()
    if not isinstance(job, Job):
        job = load_job(job, overrides)
    elif overrides:
        raise InputError("This job is loaded already. Give the overrides to load_job.")
    folder = locate(out)
    with RunLock(folder, progress) as lock:
        checkpoints = CheckpointFolder(folder, job)
        saved = load_if_present(folder)
        # An overwrite that stopped after its estimate has already replaced the old result.
        previous = None if overwrite and not checkpoints.has_saved_a_stage else saved
        if previous is not None:
            job = as_it_was_run(job, previous)
            refuse_changes(job, previous.job, previous.data_hashes, folder, "the result")
            if job.is_done(previous):
                return _finished_earlier(job, previous, checkpoints, lock)
        if not overwrite:
            checkpoints.refuse_another_job()
        lock.begin()
        store, remarks = checkpoints.open()
        execution = Execution(options, lock.report, store)
        for remark in remarks:
            execution.say(remark)

        result = None
        try:
            with closing(job.stages(previous, execution)) as stages:
                for stage in stages:
                    result = _save_stage(job, stage, folder)
                    if saved is not None:
                        remove_stale(saved, result, folder)
                    checkpoints.note_saved_stage()
                    store.clear()
        except Exception:
            if result is not None:  # the stages before the one that failed still get a report
                write_views(result, folder)
            raise
        assert result is not None
        execution.report(Progress("writing the report"))
        write_views(result, folder)
        checkpoints.close()
        return result


def _finished_earlier(
    job: Job, result: Result, checkpoints: CheckpointFolder, lock: RunLock
) -> Result:
    """Write the report of a job that has nothing left to compute."""
    folder = checkpoints.run_folder
    lock.report(Progress(f"{folder} holds this job's result already"))
    if (updated := job.with_report_settings(result)) is not result:
        result = updated
        save(result, folder)
    write_views(result, folder)
    if checkpoints.has_saved_a_stage:  # the earlier run died with only the report left to write
        lock.begin()
        checkpoints.close()
    return result


def _save_stage(job: Job, result: Result, folder: Location) -> Result:
    """Save the result so far, with the settings and the tables' hashes that produced it."""
    settings = jsonable(job.settings)
    if "analysis" in settings:  # the folder may hold more analyses than the job now lists
        settings["analysis"] = [record["settings"] for record in result.analyses.values()]
    result = job.with_report_settings(replace(result, job=settings, data_hashes=job.data_hashes))
    save(result, folder)
    return result
