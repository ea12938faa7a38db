"""The Monte Carlo study of the online appendix's B.1: data that break the model's assumptions."""

import itertools
import time
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.solvers.stable import deferred_acceptance
from medmatch_dist.match.study.grid_estimator import GridEstimator
from medmatch_dist.result import Result
from medmatch_dist.runtime.execution import Execution, WorkerOptions
from medmatch_dist.runtime.pool import Cache, Task
from medmatch_dist.runtime.progress import Listener, Progress
from medmatch_dist.runtime.streams import stream
from medmatch_dist.runtime.versions import package_versions
from medmatch_dist.settings import Finite, Settings, checked_seed
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast

_Sizes = Annotated[tuple[Annotated[Finite, Field(ge=0)], ...], Field(strict=False)]
_Shares = Annotated[
    tuple[Annotated[float, Field(gt=0, le=0.95)], ...],
    Field(strict=False, max_length=limits.LISTED),
]
_DESIGN = ["delta_alpha", "delta_beta", "rho", "kappa"]
_CAPTION = (
    "Errors in the estimates of alpha and beta, which are both 1. The deltas are match-specific "
    "tastes, rho the share of pairs who never meet, and kappa the share of residents shuffled. "
    "A column that starts with se is a Monte Carlo error."
)


class Study(Settings):
    """A Monte Carlo study of the estimator on data that break the model's assumptions.

    This is the `[study]` section of a job file, which then needs no data. It repeats section B.1 of
    the paper's online appendix, and its defaults are the 24 designs of Tables B.1 to B.3. Each side
    has one trait, whose coefficient is 1: alpha for residents, and beta for programs.

    The table `misspecification` has a row for each design. Its columns are the `bias_` and `rmse_`
    of `alpha` and `beta`, `bias_r2_` for the pseudo R-squared, the mean and standard deviation of
    the number `unmatched`, and Monte Carlo errors that start with `se_`.

    Examples:
        >>> import medmatch_dist as mm
        >>> len(mm.match.Study().designs)
        24
    """

    section = "study"

    kind: Literal["misspecification"] = Field(
        default="misspecification", description="The study to run. There is only one."
    )
    replications: int = Field(
        default=1000,
        ge=1,
        le=limits.REPETITIONS,
        description="The number of data sets for each design.",
    )
    programs: int = Field(
        default=400, ge=10, le=100_000, description="The number of programs in the market."
    )
    seats: int = Field(
        default=7,
        ge=2,
        le=1_000_000,
        description="The number of seats at each program. There is one resident for every seat.",
    )
    draws: int = Field(
        default=50,
        ge=1,
        le=limits.REPETITIONS,
        description=(
            "The number of draws of each side's unobservables behind the estimator's predicted "
            "moments."
        ),
    )
    deltas: Annotated[_Sizes, Field(min_length=1, max_length=1_000)] = Field(
        default=(0.0, 0.1, 0.5, 1.0),
        description=(
            "Standard deviations of the match-specific tastes that the estimator ignores. Every "
            "pair of them is a design, with `delta_alpha` for programs' tastes and `delta_beta` "
            "for residents'."
        ),
    )
    rho: _Shares = Field(
        default=(0.05, 0.1, 0.2, 0.4),
        description=(
            "Shares of resident-program pairs who never meet, and so cannot match. Each is a "
            "design."
        ),
    )
    kappa: _Shares = Field(
        default=(0.05, 0.1, 0.2, 0.4),
        description=(
            "Shares of residents who swap programs at random after the match. Each is a design."
        ),
    )

    @property
    def designs(self) -> pd.DataFrame:
        """A table with a row for each way of making the data.

        Its columns are `delta_alpha`, `delta_beta`, `rho` and `kappa`.

        Examples:
            >>> import medmatch_dist as mm
            >>> mm.match.Study(deltas=[0], rho=[0.1], kappa=[0.2]).designs
               delta_alpha  delta_beta  rho  kappa
            0          0.0         0.0  0.0    0.0
            1          0.0         0.0  0.1    0.0
            2          0.0         0.0  0.0    0.2
        """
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
        """Run the study, on Ray with all local cores unless told otherwise.

        Args:
            seed: The seed of all random draws. The result does not depend on where it runs.
            workers: The most cores to use.
            address: The address of a running Ray cluster to join.
            serial: Whether to run in this process, without Ray.
            progress: A function to call with reports of progress, as in `Problem.fit`.

        Returns:
            A result with the one table `misspecification`, which has a row for each design.

        Raises:
            InputError: If `serial` is given with `workers` or `address`, or `workers` is below 1.

        Examples:
            >>> import medmatch_dist as mm
            >>> study = mm.match.Study(replications=2, programs=20, deltas=[0], rho=[], kappa=[0.2])
            >>> table = study.run(serial=True).tables["misspecification"]
            >>> table["kappa"].tolist(), "bias_alpha" in table
            ([0.0, 0.2], True)
        """
        checked_seed(abs(int(seed)))  # a study also takes a negative seed
        return run_study(self, seed, Execution(WorkerOptions(workers, address, serial), progress))


def study_forecast(study: Study) -> Forecast:
    """Each design matches all pairs once, and the estimator sorts the residents in every draw."""
    designs = len(study.deltas) ** 2 + len(study.rho) + len(study.kappa)
    residents = study.programs * study.seats
    seconds = designs * (0.002 + residents * (3e-8 * study.programs + 1e-7 * study.draws))
    held = study.replications * (TASK_BYTES + 48 * designs)
    each = residents * (40 * study.programs + 16 * study.draws)
    return Forecast(study.replications * seconds, held, each)


def run_study(study: Study, seed: int, execution: Execution) -> Result:
    """Run each replication as a task on the workers, and summarise them."""
    if execution.options.address is None:
        study_forecast(study).check_room(min(execution.options.local_workers, study.replications))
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


def _replicate(settings: dict[str, Any], cache: Cache, seed: int, number: int) -> Floats:
    """Make one data set for each design, all from the same draws, and estimate from it.

    With alpha and beta both 1, and every random variable standard normal:

        resident i is worth to program j    x[i] + epsilon[i] + delta_alpha * a taste of j for i
        program j is worth to resident i    z[j] + xi[j] + delta_beta * a taste of i for j

    Returns:
        (designs, 3): the estimates of alpha and beta, and the number unmatched.
    """
    study, rng = Study(**settings), stream(seed, "misspecification", block=number)
    shape = study.programs * study.seats, study.programs
    capacity = np.full(study.programs, study.seats)
    (x, epsilon), (z, xi) = (rng.standard_normal((2, size)) for size in shape)
    human_capital, common_utility = (x + epsilon)[:, None], z + xi
    program_tastes, resident_tastes = rng.standard_normal((2, *shape))
    meeting = rng.random(shape)
    movers, shuffle_keys = rng.permutation(shape[0]), rng.random(shape[0])
    simulated = (rng.standard_normal((study.draws, size)) for size in shape)
    full_estimator = GridEstimator(x, z, study.seats, *simulated)

    rows = []
    for delta_alpha, delta_beta, rho, kappa in study.designs.to_numpy():
        utility = common_utility + delta_beta * resident_tastes
        if rho:
            utility[meeting < rho] = -np.inf
        match = deferred_acceptance(utility, human_capital + delta_alpha * program_tastes, capacity)
        _shuffle(match, movers[: round(kappa * len(match))], shuffle_keys)
        matched = match >= 0
        estimator = full_estimator if matched.all() else full_estimator.of_residents(matched)
        rows.append([*estimator.estimate(match[matched]), (~matched).sum()])
    return np.array(rows)


def _shuffle(match: Ints, movers: Ints, shuffle_keys: Floats) -> None:
    """Let the `movers` swap programs, in place, in the order of their random `shuffle_keys`."""
    match[movers] = match[movers[np.argsort(shuffle_keys[movers])]]


def _summary(designs: pd.DataFrame, outcomes: Floats) -> pd.DataFrame:
    """Add each design's bias and root mean squared error, with their Monte Carlo errors.

    `outcomes` is (replications, designs, 3). The pseudo R-squared is the share of an index's
    variance that is observed (equation B.2).
    """
    columns: dict[str, pd.Series] = {}
    sqrt_replications = np.sqrt(len(outcomes))
    for k, name in enumerate(("alpha", "beta")):
        estimate = pd.DataFrame(outcomes[:, :, k])
        squares, explained = (estimate - 1) ** 2, estimate**2 / (estimate**2 + 1)
        rmse = np.sqrt(squares.mean())
        columns |= {
            f"bias_{name}": estimate.mean() - 1,
            f"rmse_{name}": rmse,
            f"bias_r2_{name}": explained.mean() - 1 / (2 + designs[f"delta_{name}"] ** 2),
            f"se_bias_{name}": estimate.std() / sqrt_replications,
            f"se_rmse_{name}": squares.std() / sqrt_replications / (2 * rmse),
            f"se_bias_r2_{name}": explained.std() / sqrt_replications,
        }
    unmatched = pd.DataFrame(outcomes[:, :, 2])
    columns |= {"unmatched": unmatched.mean(), "unmatched_sd": unmatched.std()}
    # Biases and errors come first, then R-squared, the unmatched, and the Monte Carlo errors.
    order = sorted(
        columns, key=lambda name: (name.startswith("se_"), "unmatched" in name, "r2" in name)
    )
    return designs.assign(**{name: columns[name] for name in order})
