"""What all analyses share: their common keys, and the form of what they find."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Pool, Task
from medmatch_dist.settings import Entry, Finite


class Caption(NamedTuple):
    """What a table shows. The report folds a `detail` away."""

    text: str
    detail: bool = False


@dataclass(eq=False)
class Findings:
    """Tables by the suffix of their name. A figure names one of them, and the columns to draw."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Simulation(NamedTuple):
    """Work that waits for the model's bench, with any markets that it adds to the model's."""

    run: Callable[[Any], Findings]
    markets: Mapping[str, Any] = {}


@dataclass(eq=False)
class Bench:
    """One analysis's view of a run. Each model adds its own ways to use it.

    Attributes:
        result: The run so far.
        point: The parameters. Empty for an analysis that takes none.
        is_estimate: Whether `point` is the run's own estimate.
        on_progress: Takes the work done and the work left, and their unit.
        identity: All the analysis's settings and inputs, as text.
        warnings: About the parameters, raised as the analysis uses them.
    """

    model: Any
    result: Result
    point: Floats
    is_estimate: bool
    draws: int
    pool: Pool
    on_progress: Callable[[int, int, str], None]
    identity: str
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def collect(self, tasks: Sequence[Task], unit: str, *key: Any) -> list[Floats]:
        """Each task's result. `key` holds whatever they depend on beyond the settings."""
        total = sum(task.cost for task in tasks)
        return self.pool.collect(
            (self.identity, *key), tasks, lambda done: self.on_progress(done, total - done, unit)
        )


class Analysis(Entry):
    """One ``[[analysis]]`` of a job.

    Attributes:
        name: Starts the name of each of its tables.
        captions: For every table that it can give, by suffix.
    """

    section = "analysis"
    title: ClassVar[str]
    captions: ClassVar[dict[str, Caption]]

    name: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")] | None = None

    @abstractmethod
    def plan(self, model: Any) -> Findings | Simulation:
        """Check all input now, before any search. What needs no parameters is done at once."""


class AtParameters(Analysis):
    """One that needs parameters. Its own `parameters` replace those of the run."""

    parameters: dict[str, Finite] = Field(default_factory=dict)
    draws: int = Field(default=100, ge=2)
