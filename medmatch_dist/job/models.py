"""Jobs that estimate a model, or take its parameters as given, and run analyses."""

import json
from abc import abstractmethod
from collections.abc import Iterable
from typing import Annotated, Any, ClassVar

from pydantic import Field, WithJsonSchema

from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.data.missing import Missing
from medmatch_dist.data.readers.read import beside, read_text
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.job.base import Job, Keys, Outline
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution
from medmatch_dist.settings import Finite, Settings
from medmatch_dist.storage import Location
from medmatch_dist.workflow.analysis import Simulation
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.problem import BaseProblem
from medmatch_dist.workflow.session import Session, Stages

# A path is replaced by the values in its file before the keys are checked.
_VALUES = {"type": "object", "additionalProperties": {"type": "number"}}
_ValuesOrPath = Annotated[
    dict[str, Finite], WithJsonSchema({"anyOf": [{"type": "string"}, _VALUES]})
]
Steps = Annotated[
    list[dict[str, Any]],
    Field(
        description="Steps that change the tables before the model reads them, each under its own "
        "`[[prepare]]` heading. They run in the order written. A step's `kind` decides which other "
        "keys it takes."
    ),
]


class Data(Settings):
    """The ``[data]`` section. Each model adds a key for each of its tables."""

    section = "data"

    missing: Missing = Field(
        default="error",
        description="What to do when a column that the model reads has a missing value. "
        '`"error"` stops, and lists the first such rows. `"drop"` leaves those rows out, '
        "warns, and counts them in the table `dropped`.",
    )


class ModelKeys(Keys):
    """The keys that the job files of all three models have."""

    data: Data
    parameters: _ValuesOrPath | None = Field(
        default=None,
        description="A value for every parameter, or the path of a JSON file that holds them, "
        "such as an example's `truth.json`. Nothing is then estimated, and the analyses run at "
        "these values. Without this key the parameters are estimated.",
    )
    analysis: list[dict[str, Any]] = Field(
        default_factory=list,
        description="The analyses to run, each under its own `[[analysis]]` heading. Each adds "
        "tables to the run folder and a section to the report. Its `kind` decides which other "
        "keys it takes.",
    )


class ModelJob(Job):
    """A job that has data. Each model has a subclass.

    Attributes:
        keys: The class that checks the job file's keys.
        problem_type: The model's `Problem` class.
    """

    keys: ClassVar[type[ModelKeys]]
    problem_type: ClassVar[type[BaseProblem[Any]]]

    def __init__(self, path: Location, document: dict[str, Any]) -> None:
        super().__init__(path)
        if isinstance(file := document.get("parameters"), str):
            document = document | {"parameters": _read_json(beside(path.parent, file))}
        keys = self._read(self.keys, document)
        with collected_warnings() as found:
            self._build_model(keys)
            self._session.model.add_input_warnings(found)
            self._plan_analyses(keys)
        of_analyses = (text for each in self._planned for text in each.input_warnings)
        self.input_warnings = [*found.texts, *of_analyses]

    def _build_model(self, keys: ModelKeys) -> None:
        tables = {}
        sources = Sources(self.path.parent, keys.data.missing)
        with ErrorCollector() as problems:
            for role, file in keys.data:
                if role != "missing" and file is not None:
                    with problems.noted():
                        tables[role], self.data_hashes[role] = sources.read(file)
        self._session = session = self.open(keys, tables, sources)
        self.data_hashes |= sources.hashes
        session.model.notes[:0] = sources.remarks()
        self.notes = session.model.notes

    def _plan_analyses(self, keys: ModelKeys) -> None:
        session = self._session
        self._given, known = None, None
        if keys.parameters is not None or self.settings["estimate"]["skip"]:
            known = keys.parameters or {}
            self._given = session.given_result(known)
            if not keys.analysis:
                raise InputError(f"{self.path} estimates nothing and has no [[analysis]]. Add one.")
        self._planned = session.plan_analyses(keys.analysis, known)
        self.settings |= session.model.settings
        self.settings["analysis"] = [each.settings for each in self._planned]

    @abstractmethod
    def open(self, keys: Any, tables: dict[str, Table], sources: Sources) -> Session[Any]:
        """Build the model from the job's keys and tables."""

    def details(self) -> dict[str, Iterable[str]]:
        """Return any further titled lists that ``medmatch check`` prints for this model."""
        return {}

    @property
    def problem(self) -> Any:
        of_analyses = [text for each in self._planned for text in each.warnings]
        return self.problem_type._of(self._session, of_analyses)

    def forecast(self) -> Forecast:
        estimate = self._session.forecast()
        simulated = [each for each in self._planned if isinstance(each.plan, Simulation)]
        whole = estimate
        if self._given is not None:  # nothing is estimated
            whole = estimate._replace(seconds=0.0) if simulated else Forecast()
        for each in simulated:
            whole = whole.then(self._session.analysis_forecast(each.analysis))
        return whole

    def outline(self) -> Outline:
        model = self._session.model
        return model.dated(model.data_tables)["markets"], {
            f"{len(model.parameter_names)} parameters": model.parameter_names,
            **self.details(),
            "Analyses": (f"{each.name}: {each.analysis.title}" for each in self._planned),
            "Notes": [*model.notes, *(note for each in self._planned for note in each.remarks)],
            "Warnings": (warning.with_code for warning in self.problem.warnings),
        }

    def is_done(self, result: Result) -> bool:
        return all(each.is_in(result, self.min_cell) for each in self._planned)

    def stages(self, previous: Result | None, execution: Execution) -> Stages:
        left = [
            each for each in self._planned if not (previous and each.is_in(previous, self.min_cell))
        ]
        return self._session.stages(previous or self._given, left, execution)


def _read_json(path: Location) -> Any:
    try:
        return json.loads(read_text(path), parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f'{path} is not valid JSON: {error}. Write {{"utility:salary": 2.5, ...}}.'
        ) from None
