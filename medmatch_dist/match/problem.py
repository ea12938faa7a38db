"""The match model on a user's data."""

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pandas as pd
from threadpoolctl import threadpool_limits

from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.design import build_design
from medmatch_dist.match.diagnostics import design_warnings
from medmatch_dist.match.estimation import Estimation
from medmatch_dist.match.moments import choose_moments
from medmatch_dist.match.parameters import parameter_space, parameter_vector
from medmatch_dist.match.sample import read_sample
from medmatch_dist.match.simulator import Simulator
from medmatch_dist.match.spec import Columns, Estimate, Moments, Spec
from medmatch_dist.match.starts import data_start
from medmatch_dist.match.tables import market_table
from medmatch_dist.match.terms import Tables
from medmatch_dist.match.variation import measure_variation
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Placement, Pool, SerialPool, open_pool
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.versions import package_versions


class Problem:
    """Checked data with a specification. Bad input raises `InputError` here, before any search.

    Args:
        residents: A row for each resident, with the program that she matched to.
        programs: A row for each program in each market.
        spec: The formulas.
        columns: The columns that hold ids and capacity, if not named after their roles.
        moments: The selection of moments.
        estimate: Settings of the search and the standard errors.
        seed: Keys every random stream.

    Attributes:
        notes: Choices made on the user's behalf.
        warnings: Doubts that are clear before estimating.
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
        seed: int = 0,
    ) -> None:
        columns, moments = columns or Columns(), moments or Moments()
        estimate = estimate or Estimate()
        people, places = _table(residents, "residents"), _table(programs, "programs")
        self._seed = _whole(seed, "seed", 0)
        self._sections = {
            "columns": columns,
            "spec": spec,
            "moments": moments,
            "estimate": estimate,
        }
        sample = read_sample(people, places, columns)
        # One thread: BLAS rounds differently with more, and its idle threads steal workers' time.
        with threadpool_limits(1):
            tables = Tables(people, places, sample.market_column)
            self._design = design = build_design(tables, sample, spec, moments)
            variation = measure_variation(design)
            space = parameter_space(design, variation, estimate)
            self._moments = choose_moments(design, moments, self._seed)
        self._estimation = Estimation(design, variation, space, estimate, spec.salary_unit)

        used, dropped, free = len(self._moments.names), self._moments.dropped, (~space.fixed).sum()
        if used < free:
            raise InputError(
                f"There are fewer moments than parameters: {used} for {free}, after dropping "
                f"{len(dropped)} constant or duplicate ones. Select more under [moments], or fix "
                "or remove some parameters."
            )
        self.warnings = [*sample.warnings, *design_warnings(design, self._moments, moments)]
        self.notes = [*sample.notes, f"{space.names[design.positive]} cannot be negative."]
        if len(design.groups) > 1:
            self.notes.append(
                f"Unobserved human capital has a variance of 1 in {design.groups[0]!r}."
            )
        if dropped:
            self.notes.append(f"{len(dropped)} constant or duplicate moments are dropped.")

    @property
    def parameter_names(self) -> list[str]:
        """Each as ``part:term``."""
        return self._design.parameters

    @property
    def markets(self) -> pd.DataFrame:
        """Counts of residents, programs and seats, indexed by market."""
        return market_table(self._design).set_index("market")

    @property
    def observed_moments(self) -> pd.Series:
        """The moments in use, indexed by name."""
        return pd.Series(self._moments.observed, self._moments.names, name="observed", copy=True)

    @property
    def dropped_moments(self) -> dict[str, str]:
        """The reason for each moment that was selected but cannot be used."""
        return dict(self._moments.dropped)

    def simulated_moments(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> pd.Series:
        """The moments at these parameters, averaged over draws, in this process.

        The draws depend on `seed` alone, which defaults to the problem's own.
        """
        point = parameter_vector(self.parameter_names, parameters)
        simulator = self._simulator(SerialPool(self._held(), cache_bytes=0), seed)
        means = simulator.means(point[None], _whole(draws, "draws", 1))[0]
        return pd.Series(means, self._moments.names, name="simulated")

    def objective(
        self, parameters: Mapping[str, float], draws: int = 100, seed: int | None = None
    ) -> float:
        """The weighted distance between `simulated_moments` and the observed ones."""
        gap = self.simulated_moments(parameters, draws, seed).to_numpy() - self._moments.observed
        residuals = self._moments.whitener @ gap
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
            workers: The number of Ray actors.
            address: A running Ray cluster to join.
            serial: Run in this process, without Ray.
            progress: Called with ``stage``, work ``done`` and ``left``, and the best ``objective``.
        """
        placement, listener = Placement(workers, address, serial), progress or (lambda _: None)
        placement.check()
        began = time.monotonic()
        listener(Progress("compiling"))
        # Once, here, so that the workers find the kernels in the cache.
        start = data_start(self._design, self._estimation.variation, self._estimation.space)
        self.simulated_moments(dict(zip(self.parameter_names, start, strict=True)), draws=1)
        listener(Progress("starting workers"))
        with open_pool(self._held(), placement) as pool, threadpool_limits(1):
            result = self._estimation.run(self._simulator(pool, None), listener)
        sections = {name: section.model_dump() for name, section in self._sections.items()}
        return replace(
            result,
            warnings=[*result.warnings, *self.warnings],
            notes=list(self.notes),
            work=result.work
            | {"workers": pool.size, "seconds": round(time.monotonic() - began, 1)},
            job={"model": "match", "seed": self._seed, **sections},
            versions=package_versions(),
        )

    def _held(self) -> dict[str, Any]:
        return {market.name: market for market in self._design.markets}

    def _simulator(self, pool: Pool, seed: int | None) -> Simulator:
        chosen = self._seed if seed is None else _whole(seed, "seed", 0)
        return Simulator(self._design.markets, self._moments, pool, chosen)


def _table(table: pd.DataFrame | Table, name: str) -> Table:
    return table if isinstance(table, Table) else Table.from_frame(table, f"The {name} table")


def _whole(value: int, name: str, least: int) -> int:
    if not hasattr(value, "__index__") or value < least:
        raise InputError(f"{name} is {value!r}. Give a whole number of at least {least}.")
    return int(value)
