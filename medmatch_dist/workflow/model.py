"""What every model offers once its tables have been read and checked."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import pandas as pd

from medmatch_dist.data.checks.collector import InputWarnings
from medmatch_dist.data.readers.dates import with_dates
from medmatch_dist.data.sources import Sources
from medmatch_dist.warning import CodedWarning


@dataclass(frozen=True)
class BaseSections:
    """The sections of a job file that decide the estimate. Each model lists its own as fields."""

    def dump(self) -> dict[str, Any]:
        """The sections as a job file would have them, with defaults filled in."""
        return {name: _plain(section) for name, section in vars(self).items()}


def _plain(section: Any) -> Any:
    if isinstance(section, Sequence):
        return [each.model_dump() for each in section]
    return None if section is None else section.model_dump()


SectionsType = TypeVar("SectionsType", bound=BaseSections)


class BaseModel(ABC, Generic[SectionsType]):
    """Checked data with a specification: everything that is known before the search.

    Attributes:
        sections: The user's settings.
        sources: Reads any further table that a step or an analysis names.
        seed: Keys every random stream.
        parameter_names: In the order of a parameter vector, each as ``part:term``.
        notes: Choices made on the user's behalf.
        warnings: Doubts that are clear before estimating.
        input_warnings: Those of them that arose in reading the tables and the formulas.
    """

    parameter_names: list[str]
    notes: list[str]
    warnings: list[CodedWarning]

    def __init__(self, sections: SectionsType, sources: Sources, seed: int) -> None:
        self.sections, self.sources, self.seed = sections, sources, seed
        self.input_warnings = InputWarnings()

    def add_input_warnings(self, found: InputWarnings) -> None:
        """Put first the warnings that were collected while this model was built."""
        self.input_warnings.by_subject |= found.by_subject
        self.warnings[:0] = found.texts

    @property
    def settings(self) -> dict[str, Any]:
        """What a result records of the sections."""
        return self.sections.dump()

    def dated(self, tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """A result's tables, with each market that Stata or SAS stores as a date shown as one."""
        columns = self.settings["columns"]
        return {name: with_dates(t, self.sources.tables, columns) for name, t in tables.items()}

    def people_by_term(self) -> dict[str, float] | None:
        """How many people determine each term's coefficient. See `workflow/small_cells.py`."""
        return None

    @property
    @abstractmethod
    def data_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of a result that need no parameters. One of them is ``markets``."""
