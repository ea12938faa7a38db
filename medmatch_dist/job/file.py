"""Job files: TOML in, a checked problem out."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from medmatch_dist.data.read import decode, read_bytes, read_table
from medmatch_dist.errors import InputError
from medmatch_dist.match import Columns, Estimate, Moments, Problem, Spec
from medmatch_dist.settings import Settings


class _Data(Settings):
    section = "data"

    residents: str
    programs: str


class _MatchJob(Settings):
    model: Literal["match"]
    seed: int = Field(default=0, ge=0)
    data: _Data
    columns: Columns = Columns()
    spec: Spec
    moments: Moments = Moments()
    estimate: Estimate = Estimate()


@dataclass(frozen=True, eq=False)
class Job:
    """A job file, read and checked.

    Attributes:
        settings: Every key, with overrides applied and defaults filled in.
        data_hashes: SHA-256 of each file under ``[data]``.
    """

    path: Path
    problem: Problem
    settings: dict[str, Any]
    data_hashes: dict[str, str]


def load_job(path: str | Path, overrides: Mapping[str, Any] | None = None) -> Job:
    """Read a job and its tables, and check both. Nothing is estimated.

    `overrides` replaces keys of the file, as in ``{"estimate.draws": 200}``.
    """
    path = Path(path)
    try:
        document = tomllib.loads(decode(read_bytes(path), path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text, and parameter names as keys, go in quotes."
        ) from None
    for key, value in (overrides or {}).items():
        _override(document, key, value)
    try:
        job = _MatchJob(**document)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    residents, residents_hash = read_table(path.parent / job.data.residents)
    programs, programs_hash = read_table(path.parent / job.data.programs)
    problem = Problem(
        residents,
        programs,
        job.spec,
        columns=job.columns,
        moments=job.moments,
        estimate=job.estimate,
        seed=job.seed,
    )
    hashes = {"residents": residents_hash, "programs": programs_hash}
    return Job(path, problem, job.model_dump(), hashes)


def _override(document: dict[str, Any], key: str, value: Any) -> None:
    """Keys go three deep at most. The third is a parameter's name, which may hold dots."""
    *sections, last = (part.strip().strip("\"'") for part in key.split(".", 2))
    for section in sections:
        document = document.setdefault(section, {})
        if not isinstance(document, dict):
            raise InputError(f"Cannot set {key!r}: {section!r} is a value and has no keys.")
    document[last] = value
