"""The kinds of job: what each reads, and what it does."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

import pandas as pd
from pydantic import Field

from medmatch_dist.data.read import decode, read_table
from medmatch_dist.data.sources import Sources
from medmatch_dist.errors import InputError
from medmatch_dist.match import Columns, Estimate, Moments, Problem, Spec, Study
from medmatch_dist.match.agenda import read_agenda
from medmatch_dist.match.misspecification import run_study
from medmatch_dist.match.model import Model, Sections
from medmatch_dist.match.prepare import STEPS
from medmatch_dist.match.session import carry_out, unestimated
from medmatch_dist.match.spec import Finite
from medmatch_dist.result import Result
from medmatch_dist.runtime.host import Host
from medmatch_dist.settings import Settings, read_entry
from medmatch_dist.storage import Location

Keeper = Callable[[Result], None]
Outline = tuple[pd.DataFrame, dict[str, Iterable[str]]]


class _Keys(Settings):
    model: Literal["match"]
    seed: int = Field(default=0, ge=0)


class _Data(Settings):
    section = "data"

    residents: str
    programs: str


class _MatchKeys(_Keys):
    data: _Data
    columns: Columns = Columns()
    prepare: list[dict[str, Any]] = Field(default_factory=list)
    spec: Spec
    moments: Moments = Moments()
    estimate: Estimate = Estimate()
    parameters: dict[str, Finite] | None = None
    analysis: list[dict[str, Any]] = Field(default_factory=list)


class _StudyKeys(_Keys):
    study: Study


Keys = TypeVar("Keys", bound=_Keys)


class Job(ABC):
    """A job file, read and checked.

    Attributes:
        settings: Every key, with overrides applied and defaults filled in.
        chosen: Those that differ from their defaults.
        data_hashes: SHA-256 of each file that the estimate depends on.
        notes: Choices made on the user's behalf.
    """

    def __init__(self, path: Location) -> None:
        self.path = path
        self.settings: dict[str, Any] = {}
        self.chosen: dict[str, Any] = {}
        self.data_hashes: dict[str, str] = {}
        self.notes: list[str] = []

    @property
    def problem(self) -> Problem:
        """The model on the job's data."""
        raise InputError(f"{self.path} has no data, and so no problem. Run it with run().")

    @abstractmethod
    def outline(self) -> Outline:
        """What was read, and titled lists of what would be done."""

    @abstractmethod
    def is_done(self, result: Result) -> bool:
        """Whether a result of this same job leaves nothing to do."""

    @abstractmethod
    def carry_out(self, previous: Result | None, host: Host, keep: Keeper) -> None:
        """Do what `previous` lacks, and hand `keep` the result so far after every stage."""

    def _read(self, kind: type[Keys], document: dict[str, Any]) -> Keys:
        try:
            keys = kind(**document)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        self.settings, self.chosen = keys.model_dump(), keys.model_dump(exclude_defaults=True)
        return keys


class MatchJob(Job):
    """An estimate, or given parameters, and analyses."""

    def __init__(self, path: Location, document: dict[str, Any]) -> None:
        super().__init__(path)
        if isinstance(file := document.get("parameters"), str):
            document = document | {"parameters": _read_json(path.parent / file)}
        keys = self._read(_MatchKeys, document)
        steps = [read_entry(step, STEPS) for step in keys.prepare]
        sections = Sections(keys.columns, steps, keys.spec, keys.moments, keys.estimate)
        residents, self.data_hashes["residents"] = read_table(path.parent / keys.data.residents)
        programs, self.data_hashes["programs"] = read_table(path.parent / keys.data.programs)
        self._model = model = Model(residents, programs, sections, Sources(path.parent), keys.seed)
        self.data_hashes |= model.sources.hashes
        self.notes = model.notes

        self._given, known = None, None
        if keys.parameters is not None or keys.estimate.skip:
            known = keys.parameters or {}
            self._given = unestimated(model, known)
            if not keys.analysis:
                raise InputError(f"{path} estimates nothing and has no [[analysis]]. Add one.")
        self._items = read_agenda(model, keys.analysis, known)
        self.settings |= sections.dump() | {"analysis": [item.settings for item in self._items]}

    @property
    def problem(self) -> Problem:
        return Problem._of(self._model)

    def outline(self) -> Outline:
        problem = self.problem
        parameters, moments = problem.parameter_names, problem.observed_moments.index
        return problem.markets.reset_index(), {
            f"{len(parameters)} parameters": parameters,
            f"{len(moments)} moments": moments,
            "Dropped moments": (f"{name}: {why}" for name, why in problem.dropped_moments.items()),
            "Analyses": (f"{item.name}: {item.analysis.title}" for item in self._items),
            "Notes": problem.notes,
            "Warnings": problem.warnings,
        }

    def is_done(self, result: Result) -> bool:
        return all(item.is_in(result) for item in self._items)

    def carry_out(self, previous: Result | None, host: Host, keep: Keeper) -> None:
        items = [item for item in self._items if not (previous and item.is_in(previous))]
        carry_out(self._model, previous or self._given, items, host, keep)


class StudyJob(Job):
    """A Monte Carlo study, which makes its own data."""

    def __init__(self, path: Location, document: dict[str, Any]) -> None:
        super().__init__(path)
        self._keys = self._read(_StudyKeys, document)

    def outline(self) -> Outline:
        study = self._keys.study
        return study.designs, {"Notes": [f"Each design has {study.replications} replications."]}

    def is_done(self, result: Result) -> bool:
        return True

    def carry_out(self, previous: Result | None, host: Host, keep: Keeper) -> None:
        keep(run_study(self._keys.study, self._keys.seed, host))


def _read_json(path: Location) -> Any:
    try:
        return json.loads(decode(path.read(), path))
    except json.JSONDecodeError as error:
        raise InputError(
            f'{path} is not valid JSON: {error}. Write {{"utility:salary": 2.5, ...}}.'
        ) from None
