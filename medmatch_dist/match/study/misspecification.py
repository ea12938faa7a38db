"""The Monte Carlo study of the online appendix's B.1: data that break the model's assumptions."""

import itertools
import time
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.solvers.stable import deferred_acceptance
from medmatch_dist.match.study.grid_estimator import GridEstimator
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.streams import stream
from medmatch_dist.runtime.versions import package_versions
from medmatch_dist.settings import Finite, Settings

_Sizes = Annotated[tuple[Annotated[Finite, Field(ge=0)], ...], Field(strict=False)]
_Shares = Annotated[tuple[Annotated[float, Field(gt=0, le=0.95)], ...], Field(strict=False)]
_DESIGN = ["delta_alpha", "delta_beta", "rho", "kappa"]
_CAPTION = (
    "Errors in the estimates of alpha and beta, which are both 1. The deltas are match-specific "
    "tastes, rho the share of pairs who never meet, and kappa the share of residents shuffled. "
    "A column that starts with se is a Monte Carlo error."
)


class Study(Settings):
    """The ``[study]`` section. The defaults are the 24 designs of Tables B.1 to B.3."""

    section = "study"

    kind: Literal["misspecification"] = "misspecification"
    replications: int = Field(default=1000, ge=1)
    programs: int = Field(default=400, ge=10)
    seats: int = Field(default=7, ge=2)
    draws: int = Field(default=50, ge=1)
    deltas: Annotated[_Sizes, Field(min_length=1)] = (0.0, 0.1, 0.5, 1.0)
    rho: _Shares = (0.05, 0.1, 0.2, 0.4)
    kappa: _Shares = (0.05, 0.1, 0.2, 0.4)

    @property
    def designs(self) -> pd.DataFrame:
        """A row for each way of making the data."""
        rows = [(a, b, 0.0, 0.0) for b, a in itertools.product(self.deltas, repeat=2)]
        rows += [(0.0, 0.0, rho, 0.0) for rho in self.rho]
        rows += [(0.0, 0.0, 0.0, kappa) for kappa in self.kappa]
        return pd.DataFrame(rows, columns=_DESIGN)

    def run(
        self,
        seed: int = 0,
        *,
        workers: int | None = None,
        address: str | None = None,
        serial: bool = False,
        progress: Listener | None = None,
    ) -> Result:
        """A result with the table ``misspecification``. See `Problem.fit` for the options."""
        return run_study(self, seed, Execution(WorkerOptions(workers, address, serial), progress))


def run_study(study: Study, seed: int, execution: Execution) -> Result:
    began, name, count = time.monotonic(), study.kind, study.replications
    tasks = [Task(_replicate, "study", k, (seed, k)) for k in range(count)]
    with execution.workers({"study": study.model_dump()}) as pool:
        execution.report(Progress(name))
        outcomes = pool.collect(
            (name, seed),
            tasks,
            lambda done: execution.report(Progress(name, done, count - done, unit="replications")),
        )
    seconds = round(time.monotonic() - began, 1)
    record: dict[str, Any] = {
        "title": "Misspecification study",
        "settings": study.model_dump(),
        "inputs": {},
        "tables": {name: {"text": _CAPTION, "detail": False}},
        "figures": [],
        "warnings": [],
        "notes": ["The data are synthetic. All designs share their draws."],
        "seconds": seconds,
    }
    return Result(
        model="match",
        objective=np.nan,
        warnings=[],
        notes=[],
        tables={name: _summary(study.designs, np.array(outcomes))},
        work={"workers": pool.largest, "seconds": seconds},
        diagnostics={},
        job={"model": "match", "seed": seed, "study": study.model_dump()},
        versions=package_versions(),
        analyses={name: record},
    )


def _replicate(keys: dict[str, Any], cache: Cache, seed: int, number: int) -> Floats:
    """(designs, 3): the estimates of alpha and beta, and the number unmatched."""
    study, rng = Study(**keys), stream(seed, "misspecification", block=number)
    shape = study.programs * study.seats, study.programs
    capacity = np.full(study.programs, study.seats)
    (x, ability), (z, appeal) = (rng.standard_normal((2, size)) for size in shape)
    ability, appeal = (x + ability)[:, None], z + appeal
    of_programs, of_residents = rng.standard_normal((2, *shape))
    meeting, shuffled, places = rng.random(shape), rng.permutation(shape[0]), rng.random(shape[0])
    x_shocks, z_shocks = (rng.standard_normal((study.draws, size)) for size in shape)
    whole = GridEstimator(x, z, study.seats, x_shocks, z_shocks)

    rows = []
    for delta_alpha, delta_beta, rho, kappa in study.designs.to_numpy():
        utility = appeal + delta_beta * of_residents
        if rho:
            utility[meeting < rho] = -np.inf
        match = deferred_acceptance(utility, ability + delta_alpha * of_programs, capacity)
        _shuffle(match, shuffled[: round(kappa * len(match))], places)
        seen = match >= 0
        estimator = whole if seen.all() else whole.of_residents(seen)
        rows.append([*estimator.estimate(match[seen]), (~seen).sum()])
    return np.array(rows)


def _shuffle(match: Ints, movers: Ints, places: Floats) -> None:
    match[movers] = match[movers[np.argsort(places[movers])]]


def _summary(designs: pd.DataFrame, outcomes: Floats) -> pd.DataFrame:
    """Pseudo R-squared is the share of an index's variance that is observed (equation B.2)."""
    columns: dict[str, pd.Series] = {}
    root = np.sqrt(len(outcomes))
    for k, name in enumerate(("alpha", "beta")):
        estimate = pd.DataFrame(outcomes[:, :, k])
        squares, explained = (estimate - 1) ** 2, estimate**2 / (estimate**2 + 1)
        rmse = np.sqrt(squares.mean())
        columns |= {
            f"bias_{name}": estimate.mean() - 1,
            f"rmse_{name}": rmse,
            f"bias_r2_{name}": explained.mean() - 1 / (2 + designs[f"delta_{name}"] ** 2),
            f"se_bias_{name}": estimate.std() / root,
            f"se_rmse_{name}": squares.std() / root / (2 * rmse),
            f"se_bias_r2_{name}": explained.std() / root,
        }
    unmatched = pd.DataFrame(outcomes[:, :, 2])
    columns |= {"unmatched": unmatched.mean(), "unmatched_sd": unmatched.std()}
    order = sorted(columns, key=lambda name: (name[:3] == "se_", name[:2] == "un", "r2" in name))
    return designs.assign(**{name: columns[name] for name in order})
