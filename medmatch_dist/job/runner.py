"""Running a job into a run folder, from wherever an earlier attempt stopped."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from medmatch_dist.errors import InputError
from medmatch_dist.job.base import Job
from medmatch_dist.job.file import load_job
from medmatch_dist.job.folder import load_if_present, save
from medmatch_dist.job.resume import Checkpoints, refuse_changes
from medmatch_dist.job.views import remove_stale, write_views
from medmatch_dist.report.disclosure import least_cell
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.execution import WAIT, Host, Placement
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.run_lock import Claim
from medmatch_dist.storage import locate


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
    """Estimate a job, run its analyses, and write the run folder `out`, a path or a URI.

    What `out` holds of this job, finished or not, is not done again. Another job's work is refused
    unless `overwrite` is set. `wait` is the most seconds to go without any worker. See `load_job`
    for `overrides`, and `Problem.fit` for the rest.
    """
    placement = Placement(workers, address, serial, wait)
    placement.check()
    if not isinstance(job, Job):
        job = load_job(job, overrides)
    elif overrides:
        raise InputError("This job is loaded already. Give the overrides to load_job.")
    folder = locate(out)
    with Claim(folder, progress) as claim:
        checkpoints = Checkpoints(folder, job)
        # An overwrite that stopped after its estimate has already replaced the old result.
        afresh = overwrite and not checkpoints.has_saved_a_stage
        held = load_if_present(folder)
        previous = None if afresh else held
        if previous is not None:
            refuse_changes(job, previous.job, previous.data_hashes, folder, "the result")
            if job.is_done(previous):
                claim(Progress(f"{folder} holds this job's result already"))
                if least_cell(previous) != job.min_cell:
                    previous = replace(
                        previous, job=previous.job | {"report": job.settings["report"]}
                    )
                    save(previous, folder)
                write_views(previous, folder)
                if checkpoints.has_saved_a_stage:  # it died with only the report to write
                    claim.begin()
                    checkpoints.close()
                return previous
        if not overwrite:
            checkpoints.refuse_another_job()
        claim.begin()
        return _carry_on(job, previous, held, checkpoints, placement, claim)


def _carry_on(
    job: Job,
    previous: Result | None,
    held: Result | None,
    checkpoints: Checkpoints,
    placement: Placement,
    claim: Claim,
) -> Result:
    folder, (journal, remarks) = checkpoints.run, checkpoints.open()
    host = Host(placement, claim, journal)
    for remark in remarks:
        host.say(remark)
    saved: list[Result] = []

    def keep(result: Result) -> None:
        settings = jsonable(job.settings)
        if "analysis" in settings:  # the folder may hold more than the job now lists
            settings["analysis"] = [record["settings"] for record in result.analyses.values()]
        result = replace(result, job=settings, data_hashes=job.data_hashes)
        save(result, folder)
        saved[:] = [result]
        if held is not None:
            remove_stale(held, result, folder)
        checkpoints.note_saved_stage()
        journal.clear()

    try:
        job.carry_out(previous, host, keep)
    except Exception:
        for result in saved:  # what was finished before a later stage failed
            write_views(result, folder)
        raise
    host.report(Progress("writing the report"))
    write_views(saved[0], folder)
    checkpoints.close()
    return saved[0]
