"""The match model on a user's data."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import pandas as pd

from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.agenda import read_agenda
from medmatch_dist.match.model import Model, Sections
from medmatch_dist.match.parameters import parameter_vector
from medmatch_dist.match.prepare import STEPS
from medmatch_dist.match.session import carry_out, held_markets, unestimated
from medmatch_dist.match.simulator import Simulator
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.result import Result
from medmatch_dist.runtime.host import Host, Placement
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.settings import read_entry


class Problem:
    """Checked data with a specification. Bad input raises `InputError` here, before any search.

    Args:
        residents: A row for each resident, with the program that she matched to.
        programs: A row for each program in each market.
        spec: The formulas.
        columns: The columns that hold ids and capacity, if not named after their roles.
        moments: The selection of moments.
        estimate: Settings of the search and the standard errors.
        prepare: Steps that change the tables first, each the keys of a ``[[prepare]]``.
        seed: Keys every random stream.
    """

    def __init__(
        self,
        residents: pd.DataFrame | Table,
        programs: pd.DataFrame | Table,
        spec: Spec,
        *,
        columns: Columns | None = None,
        moments: Moments | None = None,
        estimate: Estimate | None = None,
        prepare: Sequence[Mapping[str, Any]] = (),
        seed: int = 0,
    ) -> None:
        sources = Sources()
        steps = [read_entry(sources.admit(step), STEPS) for step in _entries(prepare)]
        sections = Sections(
            columns or Columns(), steps, spec, moments or Moments(), estimate or Estimate()
        )
        people, places = _table(residents, "residents"), _table(programs, "programs")
        self._model = Model(people, places, sections, sources, _whole(seed, "seed", 0))

    @classmethod
    def _of(cls, model: Model) -> Self:
        problem = cls.__new__(cls)
        problem._model = model
        return problem

    @property
    def notes(self) -> list[str]:
        """Choices made on the user's behalf."""
        return self._model.notes

    @property
    def warnings(self) -> list[str]:
        """Doubts that are clear before estimating."""
        return self._model.warnings

    @property
    def parameter_names(self) -> list[str]:
        """Each as ``part:term``."""
        return self._model.design.parameters

    @property
    def markets(self) -> pd.DataFrame:
        """Counts of residents, programs and seats, indexed by market."""
        return self._model.data_tables["markets"].set_index("market")

    @property
    def observed_moments(self) -> pd.Series:
        """The moments in use, indexed by name."""
        return pd.Series(
            self._model.moments.observed, self._model.moments.names, name="observed", copy=True
        )

    @property
    def dropped_moments(self) -> dict[str, str]:
        """The reason for each moment that was selected but cannot be used."""
        return dict(self._model.moments.dropped)

    def simulated_moments(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> pd.Series:
        """The moments at these parameters, averaged over draws, in this process.

        The draws depend on `seed` alone, which defaults to the problem's own.
        """
        point = parameter_vector(self.parameter_names, parameters)
        model = self._model
        pool = SerialPool(held_markets(model), cache_bytes=0)
        chosen = model.seed if seed is None else _whole(seed, "seed", 0)
        simulator = Simulator(model.design.markets, model.moments, pool, chosen)
        means = simulator.means(point[None], _whole(draws, "draws", 1))[0]
        return pd.Series(means, self._model.moments.names, name="simulated")

    def objective(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> float:
        """The distance from `simulated_moments` to the observed ones, by first-step weights."""
        gap = (
            self.simulated_moments(parameters, draws, seed).to_numpy()
            - self._model.moments.observed
        )
        residuals = self._model.moments.whitener @ gap
        return float(residuals @ residuals)

    def fit(
        self,
        *,
        workers: int | None = None,
        address: str | None = None,
        serial: bool = False,
        progress: Listener | None = None,
    ) -> Result:
        """Estimate, on Ray with all local cores unless told otherwise. Where changes no number.

        Args:
            workers: The most Ray actors to use.
            address: A running Ray cluster to join.
            serial: Run in this process, without Ray.
            progress: Called with ``stage``, work ``done`` and ``left``, and the best ``objective``.
        """
        if self._model.sections.estimate.skip:
            raise InputError("estimate.skip is set, so there is nothing to fit. Unset it.")
        host = Host(Placement(workers, address, serial), progress)
        return carry_out(self._model, None, [], host)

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
            kind: As in an ``[[analysis]]``, such as ``"tuition"``.
            at: This problem's result, or a value for every parameter. A description needs neither.
            options: The analysis's other keys. A DataFrame can stand in for a file.
        """
        model = self._model
        result = (
            at if isinstance(at, Result) else unestimated(model, dict({} if at is None else at))
        )
        known = result.parameters["estimate"].to_dict()
        if known and list(known) != self.parameter_names:
            raise InputError("That result has other parameters than this problem. Pass its own.")
        items = read_agenda(model, [model.sources.admit({"kind": kind, **options})], known)
        host = Host(Placement(workers, address, serial), progress)
        return carry_out(model, result, items, host)


def _table(table: pd.DataFrame | Table, name: str) -> Table:
    return table if isinstance(table, Table) else Table.from_frame(table, f"The {name} table")


def _entries(steps: Sequence[Mapping[str, Any]]) -> Sequence[Mapping[str, Any]]:
    if not all(isinstance(step, Mapping) for step in steps):
        raise InputError('prepare must be a list of steps, as in [{"kind": "raise_capacity"}].')
    return steps


def _whole(value: int, name: str, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)
