"""The base class of jobs, and the keys that every job file has."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.errors import InputError
from medmatch_dist.report.restyle import with_settings
from medmatch_dist.report.settings import Report
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution
from medmatch_dist.settings import Settings
from medmatch_dist.storage import Location
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.session import Stages

Outline = tuple[pd.DataFrame, dict[str, Iterable[str]]]
"""What ``medmatch check`` prints: a table of the data, and lists under their titles."""


class Keys(Settings):
    """The top-level keys of every job file."""

    model: str = Field(
        description='The model to estimate: `"match"`, `"access"` or `"shortage"`. It '
        "decides which other keys the job can have.",
    )
    seed: int = Field(
        default=0,
        ge=0,
        le=limits.SEED,
        description="The seed of every random draw. The same job with the same seed gives the "
        "same result, for any number of workers.",
    )
    report: Report = Report()


KeysType = TypeVar("KeysType", bound=Keys)


class Job(ABC):
    """A job file, read and checked.

    Attributes:
        settings: Every key, with overrides applied and defaults filled in.
        chosen: Only the keys that differ from their defaults.
        data_hashes: SHA-256 of each file that the estimate depends on.
        notes: Choices made on the user's behalf.
        input_warnings: Doubts about the tables and the formulas, those of analyses included.
    """

    def __init__(self, path: Location) -> None:
        self.path = path
        self.settings: dict[str, Any] = {}
        self.chosen: dict[str, Any] = {}
        self.data_hashes: dict[str, str] = {}
        self.notes: list[str] = []
        self.input_warnings: list[CodedWarning] = []

    @property
    def problem(self) -> Any:
        """The model's `Problem`, built from the job's data and settings."""
        raise InputError(f"{self.path} has no data, and so no problem. Run it with run().")

    @property
    def min_cell(self) -> int:
        return int(self.settings["report"]["min_cell"])

    def with_report_settings(self, result: Result) -> Result:
        """Return a result of this job with its present ``[report]``, or itself if it has that.

        A run that was saved without the counts that `min_cell` needs gets them now.
        """
        settings = Report(**self.settings["report"])
        if self.min_cell > 1 and result.is_estimated and result.people_by_term is None:
            result = replace(result, people_by_term=self.problem._model.people_by_term())
        if self.min_cell > 1 and "markets" in result.tables:
            result = self.problem._session.with_people_by_row(result)
        return with_settings(result, settings)

    @abstractmethod
    def forecast(self) -> Forecast:
        """Forecast the time and memory of the estimate and of the analyses."""

    @abstractmethod
    def outline(self) -> Outline:
        """Describe the data that were read, and what a run would do."""

    @abstractmethod
    def is_done(self, result: Result) -> bool:
        """Whether a result of this same job leaves nothing to do."""

    @abstractmethod
    def stages(self, previous: Result | None, execution: Execution) -> Stages:
        """Do whatever `previous` lacks, and yield the result so far after every stage."""

    def _read(self, kind: type[KeysType], document: dict[str, Any]) -> KeysType:
        """Check the file's keys against `kind`, and store them in `settings` and `chosen`."""
        try:
            keys = kind(**document)
        except InputError as error:
            lines = (f"{self.path}: {line}" for line in str(error).split("\n"))
            raise InputError("\n".join(lines)) from None
        self.settings, self.chosen = keys.model_dump(), keys.model_dump(exclude_defaults=True)
        return keys
