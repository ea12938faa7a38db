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
from medmatch_dist.warning import CodedWarning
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
    _analysis_warnings: Sequence[CodedWarning] = ()  # only the problem of a job file has any

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "__init__" in vars(cls):
            cls.__init__ = _with_input_warnings(cls.__init__)  # type: ignore[method-assign]

    @classmethod
    def _of(cls, session: Session[Model], analysis_warnings: Sequence[CodedWarning] = ()) -> Self:
        problem = cls.__new__(cls)
        problem._session, problem._analysis_warnings = session, analysis_warnings
        return problem

    @property
    def _model(self) -> Model:
        return self._session.model

    @property
    def notes(self) -> list[str]:
        """A list of the choices that medmatch made for you, such as how it read a table.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> problem.notes[-1]
            '5 constant or duplicate moments are dropped.'
        """
        return self._model.notes

    @property
    def warnings(self) -> list[CodedWarning]:
        """A list of the doubts about the tables and formulas that are clear before estimating.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> problem.warnings
            []
        """
        return [*self._model.warnings, *self._analysis_warnings]

    @property
    def parameter_names(self) -> list[str]:
        """A list of the parameters' names, each written as `part:term`.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> problem.parameter_names[:2]
            ['demand:Intercept', 'demand:log(wage)']
        """
        return self._model.parameter_names

    @property
    def markets(self) -> pd.DataFrame:
        """A DataFrame that summarises the data that were read, indexed by market.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> problem.markets.head(2)
                    residents  programs  seats  empty_seats  unmatched
            market
            2007          910       130    983           73          0
            2008         1030       150   1112           82          0
        """
        return self._model.dated(self._model.data_tables)["markets"].set_index("market")

    def fit(
        self,
        *,
        workers: int | None = None,
        address: str | None = None,
        serial: bool = False,
        progress: Listener | None = None,
    ) -> Result:
        """Estimate the parameters and their standard errors.

        By default the work runs on Ray, with all the cores of this machine. A job that would be
        over before Ray had started runs in this process, unless `workers` or `address` is given.
        The result is the same serially, on local cores and on a cluster. Nothing is saved, so use
        `run` for a long job that you may need to resume.

        Args:
            workers: The most cores to use.
            address: The address of a running Ray cluster to join.
            serial: Whether to run in this process, without Ray.
            progress: A function to call as the work advances. Its one argument has the attributes
                `stage`, `done` and `left` (amounts of work), and `objective` (the best so far).

        Returns:
            A `Result`. Read its `warnings` before its numbers.

        Raises:
            InputError: If `estimate.skip` is set, or `serial` is combined with `workers` or
                `address`.
            RuntimeError: If the machines fail, as when no worker comes.

        Examples:
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("shortage", "example")).problem
            >>> result = problem.fit(serial=True)
            >>> result.parameters["status"].unique().tolist()
            ['estimated']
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
        """Run one analysis, at an estimate or at parameters that you give.

        Args:
            kind: The kind of analysis, as in a job's `[[analysis]]`.
            at: A result of this problem, or a dict with a value for every parameter. An analysis
                that only describes the data needs neither.
            workers: The most cores to use, as for `fit`.
            address: The address of a running Ray cluster to join.
            serial: Whether to run in this process, without Ray.
            progress: A function to call as the work advances, as for `fit`.
            **options: The analysis's other keys. A DataFrame can stand in for a file.

        Returns:
            A new `Result`, with everything that `at` had and the tables of this analysis.

        Raises:
            InputError: If the kind or a key is unknown, if a value does not suit the data, or if
                `at` has other parameters than this problem.

        Examples:
            >>> import json
            >>> from pathlib import Path
            >>> import medmatch_dist as mm
            >>> problem = mm.load_job(mm.write_example_job("match", "example")).problem
            >>> truth = json.loads(Path("example/truth.json").read_text())
            >>> result = problem.analyze(
            ...     "policy", truth, where="rural", subsidy=5000, draws=2, serial=True
            ... )
            >>> "policy" in result.tables
            True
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


def listed_steps(steps: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    if not all(isinstance(step, Mapping) for step in steps):
        raise InputError('prepare must be a list of steps, as in [{"kind": "...", ...}].')
    return steps
