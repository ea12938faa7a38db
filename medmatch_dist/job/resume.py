"""Deciding whether the work in a run folder belongs to this job, so that it can be resumed."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from copy import copy
from typing import Any, NamedTuple

from medmatch_dist.errors import InputError, listing
from medmatch_dist.job.base import Job
from medmatch_dist.job.corrections import is_saved_before
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.checkpoints import CheckpointStore
from medmatch_dist.runtime.versions import code_identity
from medmatch_dist.settings import changed_keys
from medmatch_dist.storage import Location


class _EarlierDefault(NamedTuple):
    """What a key that was left out meant `until` some version, in the jobs that it `applies` to."""

    until: str
    model: str
    section: str
    key: str
    value: Any
    applies: Callable[[Mapping[str, Any]], bool] = lambda settings: True


def _is_papers_model(settings: Mapping[str, Any]) -> bool:
    spec = settings.get("spec", {})
    return not spec.get("idiosyncratic_tastes") and spec.get("outside_option") is None


_EARLIER_DEFAULTS = (
    _EarlierDefault("0.7.0", "match", "estimate", "two_step", False, _is_papers_model),
    _EarlierDefault("0.8.0", "match", "spec", "shared_quality", []),
    _EarlierDefault("0.8.0", "shortage", "estimate", "standard_errors", "hessian"),
)


class CheckpointFolder:
    """A run's ``checkpoints/``: the workers' answers, and ``job.json``, which names their job."""

    def __init__(self, folder: Location, job: Job) -> None:
        self.run_folder, self._folder, self._job = folder, folder / "checkpoints", job
        self._file = self._folder / "job.json"
        self._saved: dict[str, Any] = {}
        with suppress(ValueError):
            saved = json.loads(self._file.read_if_present() or "{}")
            if isinstance(saved, dict) and {"job", "data_hashes"} <= saved.keys():
                self._saved = saved

    @property
    def has_saved_a_stage(self) -> bool:
        """Whether an unfinished run of this job has written ``result.json``."""
        return self._is_same_job() and bool(self._saved.get("saved_a_stage"))

    def refuse_another_job(self) -> None:
        """Refuse to mix in another job's checkpoints, unless it had not saved any yet."""
        if self._saved and any(name.endswith(".npz") for name in self._folder.names()):
            settings, hashes = self._saved["job"], self._saved["data_hashes"]
            refuse_changes(self._as_run(), settings, hashes, self.run_folder, "the checkpoints")

    def open(self) -> tuple[CheckpointStore, list[str]]:
        """Return the store, emptied if it cannot be trusted, and messages about it for the user."""
        store, remarks = CheckpointStore(self._folder), []
        if not self._is_same_job() or self._saved.get("code") != code_identity():
            if len(store) and (self._is_same_job() or not self._saved):
                cause = "are of another version" if self._saved else "have lost their job.json"
                remarks.append(f"the checkpoints {cause}, so the unfinished stage starts again")
            store.clear()
        elif store.damaged:
            files = listing(store.damaged)
            remarks.append(f"a checkpoint is damaged, so its work is done again: {files}")
        if len(store):
            remarks.append("resuming from checkpoints")
        self._write(self.has_saved_a_stage)
        return store, remarks

    def note_saved_stage(self) -> None:
        if not self._saved["saved_a_stage"]:
            self._write(True)

    def close(self) -> None:
        """Remove the checkpoints, once the run is complete."""
        for name in self._folder.names():
            if name.endswith((".npz", ".partial")):
                (self._folder / name).remove()
        self._file.remove()

    def _is_same_job(self) -> bool:
        saved = self._saved
        return bool(saved) and not _changes(self._as_run(), saved["job"], saved["data_hashes"])

    def _as_run(self) -> Job:
        """The job, with the defaults that another version's checkpoints may have had."""
        if self._saved.get("code") == code_identity():
            return self._job
        return _with_defaults(self._job, self._saved["job"], _EARLIER_DEFAULTS)

    def _write(self, saved_a_stage: bool) -> None:
        self._saved = {
            "job": jsonable(self._job.settings),
            "data_hashes": self._job.data_hashes,
            "code": code_identity(),
            "saved_a_stage": saved_a_stage,
        }
        self._file.write(json.dumps(self._saved, indent=1))


def as_it_was_run(job: Job, result: Result) -> Job:
    """The job with the defaults of the release that saved `result`, so that the run can go on."""
    defaults = [each for each in _EARLIER_DEFAULTS if is_saved_before(result, each.until)]
    return _with_defaults(job, result.job, defaults)


def _with_defaults(job: Job, saved: Mapping[str, Any], defaults: Iterable[_EarlierDefault]) -> Job:
    """Give each key that the job leaves open its earlier default, if the `saved` run had that."""
    for _, model, section, key, value, applies in defaults:
        was = _estimate_settings(saved)[section].get(key)
        is_open = key not in job.chosen.get(section, {})
        is_open &= job.settings["model"] == model and section in job.settings
        if is_open and was == value and applies(job.settings):
            job = copy(job)
            job.settings = job.settings | {section: job.settings[section] | {key: value}}
    return job


def refuse_changes(
    job: Job, settings: Mapping[str, Any], hashes: Mapping[str, str], folder: Location, what: str
) -> None:
    """Refuse a job whose settings or tables differ from the saved `settings` and `hashes`.

    `what` names the saved work in the message: the result, or the checkpoints.
    """
    if changes := _changes(job, settings, hashes):
        raise InputError(
            f"{folder} holds {what} of a different job (changed: {listing(changes, 10)}). "
            "Choose another folder, or pass --overwrite to replace it."
        )


def _changes(job: Job, settings: Mapping[str, Any], hashes: Mapping[str, str]) -> list[str]:
    """List the keys and tables in which the job differs from the saved settings and hashes."""
    current = _estimate_settings(jsonable(job.settings))
    saved_settings = _estimate_settings(settings)
    tables = changed_keys(job.data_hashes, hashes, job.data_hashes)
    return [
        *changed_keys(current, saved_settings, job.chosen | {"data": current["data"]}),
        *(f"the {role} table" for role in tables),
    ]


def _estimate_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Keep the settings that an estimate depends on.

    The tables' paths are left out, because a table that has moved is the same table. So are the
    analyses and the report's settings, which can be changed on a finished run.
    """
    kept = {**settings, "data": _reading_keys(settings), "analysis": None, "report": None}
    # Earlier releases lack these keys, or saved false where a job may now leave them open.
    for section, key in ("spec", "idiosyncratic_tastes"), ("estimate", "two_step"):
        keys = settings.get(section, {})
        kept[section] = keys | {key: bool(keys.get(key))}
    if settings.get("model") == "match":
        kept["spec"] = {"shared_quality": []} | (kept["spec"] or {})
    return kept


def _reading_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that say how each table is read, such as its sheet."""
    files = {role: file for role, file in settings.get("data", {}).items() if type(file) is dict}
    return {
        f"{role}.{key}": value
        for role, file in files.items()
        for key, value in file.items()
        if value and key != "path"
    }
