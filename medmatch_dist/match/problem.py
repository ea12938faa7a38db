"""The match model on a user's data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from medmatch_dist.data.missing import Missing
from medmatch_dist.data.sources import Sources
from medmatch_dist.data.table import as_table
from medmatch_dist.match.data.prepare import STEPS
from medmatch_dist.match.model import Model, Sections
from medmatch_dist.match.session import MatchSession, held_markets
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.runtime.pool import SerialPool
from medmatch_dist.settings import read_listed_section
from medmatch_dist.workflow.parameters import parameter_vector
from medmatch_dist.workflow.problem import BaseProblem, listed_steps, whole_number


class Problem(BaseProblem[Model]):
    """Checked data with a specification. Bad input raises `InputError` here, before any search.

    Args:
        residents: A row for each resident, with the program that she matched to.
        programs: A row for each program in each market.
        spec: The formulas.
        distances: A row for each origin (a resident's location) and destination (a program's),
            with covariates that utility may read.
        pairs: A row for each resident with each program of her market, with covariates that
            utility may read, and optionally ``available``, which is 0 if she could not choose it.
        columns: The columns that hold ids and capacity, if not named after their roles.
        moments: The selection of moments.
        estimate: Settings of the search and the standard errors.
        prepare: Steps that change the tables first, each the keys of a ``[[prepare]]``.
        missing: With ``"drop"``, rows that lack a value are left out, and reported.
        seed: Keys every random stream.
    """

    def __init__(
        self,
        residents: Any,
        programs: Any,
        spec: Spec,
        *,
        distances: Any = None,
        pairs: Any = None,
        columns: Columns | None = None,
        moments: Moments | None = None,
        estimate: Estimate | None = None,
        prepare: Sequence[Mapping[str, Any]] = (),
        missing: Missing = "error",
        seed: int = 0,
    ) -> None:
        sources = Sources(missing=missing)
        steps = [
            read_listed_section(sources.as_job_keys(step), STEPS) for step in listed_steps(prepare)
        ]
        sections = Sections(
            columns or Columns(), steps, spec, moments or Moments(), estimate or Estimate()
        )
        people, places = as_table(residents, "residents"), as_table(programs, "programs")
        model = Model(
            people,
            places,
            sections,
            sources,
            whole_number(seed, "seed", 0),
            pairs=None if pairs is None else as_table(pairs, "pairs"),
            distances=None if distances is None else as_table(distances, "distances"),
        )
        self._session = MatchSession(model)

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
        chosen = model.seed if seed is None else whole_number(seed, "seed", 0)
        simulator = Simulator(model.design.markets, model.moments, pool, chosen)
        means = simulator.means(point[None], whole_number(draws, "draws", 1))[0]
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
