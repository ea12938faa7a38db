"""What all analyses share: their common keys, what they are given, and what they give back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats
from medmatch_dist.data.table import Table
from medmatch_dist.result import Result, jsonable
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.settings import Finite, ListedSection
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.people import RowGroups
from medmatch_dist.workflow.small_cells import SmallCells

NAME_PATTERN = r"^[a-z][a-z0-9_]{0,39}$"  # of an analysis, which must also do as a file's name


class Caption(NamedTuple):
    """What a table shows.

    Attributes:
        detail: Whether the report starts with the table collapsed.
        small_cells: Its counts that `min_cell` must heed, beyond those of `Findings.people`.
        dollars: The columns that a manuscript shows with a dollar sign.
    """

    text: str
    detail: bool = False
    small_cells: SmallCells | None = None
    dollars: tuple[str, ...] = ()

    def record(self) -> dict[str, Any]:
        """Return the caption as ``result.json`` holds it."""
        record: dict[str, Any] = {"text": self.text, "detail": self.detail}
        if self.small_cells is not None:
            record["small_cells"] = jsonable(self.small_cells._asdict())
        return record | ({"dollars": list(self.dollars)} if self.dollars else {})


@dataclass(eq=False)
class Findings:
    """What an analysis gives back.

    Attributes:
        tables: By the suffix that follows the analysis's name. The main table's suffix is empty.
        figures: Each names one of those tables, and says which of its columns to draw.
        people_by_term: The people behind each term of the analysis's own formulas.
        people: The people behind the rows of each table that counts or averages people, by suffix.
    """

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[CodedWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    people_by_term: dict[str, float] = field(default_factory=dict)
    people: dict[str, Sequence[RowGroups] | None] = field(default_factory=dict)

    def add_people(self, suffix: str, *groups: RowGroups) -> None:
        self.people[suffix] = [*(self.people.get(suffix) or ()), *groups]


class Simulation(NamedTuple):
    """An analysis that runs after estimation, on the workers.

    Attributes:
        compute: Takes the model's `AnalysisContext`.
        markets: Any markets that the workers need for it, beyond the model's own.
    """

    compute: Callable[[Any], Findings]
    markets: Mapping[str, Any] = {}


@dataclass(eq=False)
class AnalysisContext(ABC):
    """The parameters and workers that one analysis uses. Each model adds its own methods.

    Attributes:
        result: The run so far.
        point: The parameters. It is empty for an analysis that takes none.
        is_estimate: Whether `point` is the run's own estimate, and so has standard errors.
        draws: The number of draws that the analysis asked for.
        on_progress: Takes the work done, the work left, and their unit.
        identity: All the analysis's settings and inputs as text, which keys its checkpoints.
        warnings: Those that arise as the analysis uses the parameters. Likewise `notes`.
        has_random_outcomes: Whether the model's prediction needs a draw of unobservables.
    """

    has_random_outcomes: ClassVar[bool] = False

    model: Any
    result: Result
    point: Floats
    is_estimate: bool
    draws: int
    pool: Pool
    on_progress: Callable[[int, int, str], None]
    identity: str
    warnings: list[CodedWarning] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def collect(self, tasks: Sequence[Task], unit: str, *key: Any) -> list[Floats]:
        """Each task's result. `key` holds whatever they depend on beyond the settings."""
        total = sum(task.cost for task in tasks)
        return self.pool.collect(
            (self.identity, *key), tasks, lambda done: self.on_progress(done, total - done, unit)
        )

    @abstractmethod
    def input_tables(self) -> dict[str, Table]:
        """The user's tables by role, as the model uses them after any preparation."""

    @abstractmethod
    def parameter_draws(self) -> Floats:
        """(draws, parameters) from the estimate's sampling distribution, or no rows without one."""

    @abstractmethod
    def predictions(self, points: Floats) -> pd.DataFrame:
        """What the model predicts at each row of `points`, which the column ``draw`` numbers.

        A column such as ``program_row`` holds positions in one of the `input_tables`.
        """


class Analysis(ListedSection):
    """One ``[[analysis]]`` of a job. Its fields are its keys.

    Attributes:
        title: Its heading in the report.
        captions: For every table that it can give, by suffix.
    """

    section = "analysis"
    title: ClassVar[str]
    captions: ClassVar[dict[str, Caption]]

    name: Annotated[str, Field(pattern=NAME_PATTERN)] | None = Field(
        default=None,
        description="The name of the analysis, which starts the name of each of its tables. It "
        "has up to 40 lower-case letters, digits and underscores, and starts with a letter. "
        "Without this key it is the kind, such as `fit`, and then `fit_2` for a second analysis "
        "of that kind.",
    )

    @abstractmethod
    def plan(self, model: Any) -> Findings | Simulation:
        """Check all input now, before any search.

        An analysis that needs no parameters returns its findings at once.
        """


class AtParameters(Analysis):
    """An analysis that needs parameters. Its own `parameters` replace those of the run."""

    parameters: dict[str, Finite] = Field(
        default_factory=dict,
        description="Values that replace those of the run in this analysis only, by the "
        'parameter\'s name, as in `{ "utility:salary" = 2.3 }`. The analysis then has no '
        "standard errors or intervals.",
    )
    draws: int = Field(
        default=100,
        ge=2,
        le=limits.REPETITIONS,
        description="The number of times that the analysis simulates each market, or draws the "
        "parameters from their sampling distribution. More draws take longer and leave less "
        "simulation error.",
    )
