"""What the ``Problem`` of every model offers."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from functools import wraps
from typing import Any, Generic, Self

import pandas as pd

from medmatch_dist.data.checks.collector import collected_warnings
from medmatch_dist.errors import InputError
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.session import Model, Session, Stages


def _with_input_warnings(build: Callable[..., None]) -> Callable[..., None]:
    """Wrap a problem's constructor, so that its model keeps the warnings about its input."""

    @wraps(build)
    def wrapped(problem: "BaseProblem[Any]", *arguments: Any, **keywords: Any) -> None:
        with collected_warnings() as found:
            build(problem, *arguments, **keywords)
        if found.texts:
            problem._model.add_input_warnings(found)

    return wrapped


class BaseProblem(Generic[Model]):
    _session: Session[Model]
    _analysis_warnings: Sequence[str] = ()  # only the problem of a job file has any

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls):
            cls.__init__ = _with_input_warnings(cls.__init__)  # type: ignore[method-assign]

    @classmethod
    def _of(cls, session: Session[Model], analysis_warnings: Sequence[str] = ()) -> Self:
        problem = cls.__new__(cls)
        problem._session, problem._analysis_warnings = session, analysis_warnings
        return problem

    @property
    def _model(self) -> Model:
        return self._session.model

    @property
    def notes(self) -> list[str]:
        """Choices made on the user's behalf."""
        return self._model.notes

    @property
    def warnings(self) -> list[str]:
        """Doubts that are clear before estimating."""
        return [*self._model.warnings, *self._analysis_warnings]

    @property
    def parameter_names(self) -> list[str]:
        """Each as ``part:term``."""
        return self._model.parameter_names

    @property
    def markets(self) -> pd.DataFrame:
        """What was read, indexed by market."""
        return self._model.dated(self._model.data_tables)["markets"].set_index("market")

    def fit(
        self,
        *,
        workers: int | None = None,
        address: str | None = None,
        serial: bool = False,
        progress: Listener | None = None,
    ) -> Result:
        """Estimate, on Ray with all local cores unless told otherwise.

        A job that would be over before Ray had started runs in this process, unless `workers` or
        `address` is given. The result is the same serially, on local cores and on a cluster.

        Args:
            workers: The most cores to use.
            address: A running Ray cluster to join.
            serial: Run in this process, without Ray.
            progress: Called with ``stage``, work ``done`` and ``left``, and the best ``objective``.
        """
        if self._model.settings["estimate"]["skip"]:
            raise InputError("estimate.skip is set, so there is nothing to fit. Unset it.")
        execution = Execution(WorkerOptions(workers, address, serial), progress)
        return _last(self._session.stages(None, [], execution))

    def analyze(
        self,
        kind: str,
        at: Result | Mapping[str, float] | None = None,
        *,
        workers: int | None = None,
        address: str | None = None,
        serial: bool = False,
        progress: Listener | None = None,
        **options: Any,
    ) -> Result:
        """A result with the tables of one more analysis. See `fit` for where it runs.

        Args:
            kind: As in an ``[[analysis]]``.
            at: This problem's result, or a value for every parameter. A description needs neither.
            options: The analysis's other keys. A DataFrame can stand in for a file.
        """
        session = self._session
        if not isinstance(at, Result):
            at = session.given_result(dict({} if at is None else at))
        session.check_result(at)
        keys = self._model.sources.as_job_keys({"kind": kind, **options})
        with collected_warnings():  # so that an error shows the warnings that came before it
            planned = session.plan_analyses([keys], at.parameters["estimate"].to_dict())
        execution = Execution(WorkerOptions(workers, address, serial), progress)
        return _last(session.stages(at, planned, execution))


def _last(stages: Stages) -> Result:
    with closing(stages):
        *_, result = stages
    return result


def whole_number(value: int, name: str, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)


def listed_steps(steps: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    if not all(isinstance(step, Mapping) for step in steps):
        raise InputError('prepare must be a list of steps, as in [{"kind": "...", ...}].')
    return steps
