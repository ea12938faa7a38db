"""How long other searches take to do as well as the default one, on a synthetic example.

All use the same kernel on one core, and the same start from the data. A search has arrived when its
best point, scored on fresh draws, is within a margin of the default search's end point. All
minimise the first step's objective, and the default's time includes its final steps. A margin of 1
allows about one standard error in one direction, and 0.25 half of that. Scoring is not timed, and
a search is stopped when it arrives within both, or at --most times the default's whole time. That
favours the others, as the default search spends most of its time making sure that it has arrived.

The least-squares rivals get the default search's own well-scaled coordinates and a wide first step,
and are started again from their best point whenever they stop. Each is tried on the estimate's
1,000 draws, and on rising numbers of draws. The other searches get 20 draws, as with 1,000 they
would spend all their time on a few generations.
"""

import argparse
import contextlib
import itertools
import time
import warnings
from collections.abc import Callable
from functools import partial

import dfols
import numpy as np
import optimagic
import pandas as pd
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits
from tranquilo.tranquilo import _tranquilo  # optimagic 0.5's wrapper predates this version

from medmatch_dist.arrays import Floats
from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import REACH, Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.criterion import Criterion
from medmatch_dist.match.estimators.simulated_moments.search.recipes import Search
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start, mirrored
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import Rounds
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import refine
from medmatch_dist.match.estimators.simulated_moments.slopes.separation import find_separation
from medmatch_dist.match.example import make_example
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.optimize.problem import Box
from medmatch_dist.runtime.pool import SerialPool

DRAWS, FEW_DRAWS, FRESH, FLOOR = Estimate().draws, 20, 2000, 3
SCHEDULES = {
    "1,000 draws": (DRAWS,),
    "20, 100 and 1,000 draws": (FEW_DRAWS, 100, DRAWS),
    "4, 20, 100 and 1,000 draws": (4, 4, FEW_DRAWS, FEW_DRAWS, 100, DRAWS),
}
MARGINS = 1.0, 0.25
WIDTH = 3.0  # of the box on either side of the start, in the coordinates' units
Function = Callable[[Floats], Floats]


class Stop(BaseException):
    """Not an Exception, which optimizers catch."""


class Watched(Criterion):
    """Records each new best point with its time, and stops when `is_done` says so."""

    def __init__(self, simulator: Simulator, start: Floats, is_done: Callable[..., bool]) -> None:
        super().__init__(simulator, start, None, lambda _: None)
        self.is_done, self.began = is_done, time.process_time()
        self.history: list[tuple[float, Floats]] = []

    @property
    def seconds(self) -> float:
        return time.process_time() - self.began

    def residuals(self, points: Floats, draws: int) -> Floats:
        residuals, best = super().residuals(points, draws), self.best.values
        if not self.history or self.history[-1][1] is not best:
            self.history.append((self.seconds, best))
        paused = time.process_time()
        if self.is_done(self):
            raise Stop
        self.began += time.process_time() - paused
        return residuals


def dfo_ls(residuals: Function, start: Floats, box: Box) -> None:
    radius = min(REACH, float((box.upper - box.lower).min()) / 2)
    dfols.solve(residuals, start, bounds=box, rhobeg=radius, rhoend=0.01, maxfun=50 * len(start))


def by_optimagic(algorithm: object, residuals: Function, start: Floats, box: Box) -> None:
    function = optimagic.mark.least_squares(lambda point: residuals(point))
    optimagic.minimize(function, start, algorithm, bounds=optimagic.Bounds(*box))


def tranquilo(residuals: Function, start: Floats, box: Box) -> None:
    _tranquilo(
        functype="least_squares",
        fun=residuals,
        x=start,
        lower_bounds=box.lower,
        upper_bounds=box.upper,
        radius_options={"initial_radius": REACH},
        convergence_min_trust_region_radius=0.01,
    )


def subplex(residuals: Function, start: Floats, box: Box) -> None:
    algorithm = optimagic.algos.nlopt_sbplx(convergence_xtol_abs=0.01)
    by_optimagic(algorithm, residuals, start, box)


def evolution(residuals: Function, start: Floats, box: Box) -> None:
    def objective(point: Floats) -> float:
        return float(np.sum(residuals(point) ** 2))

    differential_evolution(objective, np.column_stack(box), x0=start, popsize=3, rng=0)


LEAST_SQUARES = {
    "DFO-LS": dfo_ls,
    "POUNDERS": partial(
        by_optimagic,
        optimagic.algos.pounders(
            trustregion_initial_radius=REACH, trustregion_minimal_radius=0.01, stopping_maxiter=60
        ),
    ),
    "tranquilo": tranquilo,
}


def restarted(
    rival: Callable[..., None], schedule: tuple[int, ...], space: ParameterSpace, criterion: Watched
) -> None:
    """Run `rival` at each number of draws and then at the last for ever, from the best point."""
    for draws in itertools.chain(schedule, itertools.repeat(schedule[-1])):
        coordinates = Coordinates.around(space, criterion.best.values)
        bounds = coordinates.geometry.box
        box = Box(*(bounds.clip(coordinates.origin + step) for step in (-WIDTH, WIDTH)))

        def residuals(point: Floats, at: Coordinates = coordinates, draws: int = draws) -> Floats:
            return criterion.residuals(at.parameters(point[None]), draws)[0]

        criterion.begin("rival", draws, 0, 0)
        rival(residuals, box.clip(coordinates.origin), box)


def compare(size: str, seed: int, most: float, only: list[str]) -> list[dict[str, object]]:
    """Return a row for each search, with its times as multiples of the default's whole time."""
    example = make_example(size, seed)
    model = Problem(example.residents, example.programs, Spec(**example.spec), seed=seed)._model
    space, pool = model.estimator.space, SerialPool(model.estimator.held_markets())
    start = data_start(model.design, model.estimator.variation, space)
    simulator = partial(Simulator, model.design.markets, model.estimator.moments, pool, seed)
    scores: dict[bytes, float] = {}

    def score(values: Floats, target: float = np.inf) -> float:
        """The objective on fresh draws, or a rough value if that is far above the target."""
        if values.tobytes() not in scores:
            for draws in 20, 200, FRESH:
                found = float(np.sum(simulator().residuals(values[None], draws, "fresh") ** 2))
                if found > target * (1 + 1 / np.sqrt(draws)):
                    break
            scores[values.tobytes()] = found
        return scores[values.tobytes()]

    def preset(settings: Estimate, criterion: Watched) -> None:
        search = Search(criterion, space, settings)
        search.minimize(search.recipe(), [start, mirrored(model.design, space, start)])

    simulator().means(start[None], DRAWS)  # compiles the kernels, and makes the draws
    preset(Estimate(two_step=False), ours := Watched(simulator(), start, lambda _: False))
    rounds = Rounds(ours.simulator, partial(find_separation, ours.simulator, model.design, space))
    end = refine(ours.simulator, space, rounds, ours.best.values, DRAWS).values
    ours.history.append((took := ours.seconds, end))
    goal = score(end)

    def row(name: str, search: Watched) -> dict[str, object]:
        """A time is infinite if the search had not arrived when it was stopped."""
        scored = [(t, score(values, goal + max(MARGINS))) for t, values in search.history]
        times = {
            f"within {margin:g}": min((t for t, s in scored if s <= goal + margin), default=np.inf)
            / took
            for margin in MARGINS
        }
        found = {"search": name, "seed": seed, **times, "matches": search.simulator.matches}
        found["least excess"] = min(s for _, s in scored) - goal
        print(*(f"{k} {v:.2f}," if isinstance(v, float) else f"{v}," for k, v in found.items()))
        return found

    def is_done(criterion: Watched) -> bool:
        reached = score(criterion.best.values, goal + max(MARGINS))
        return criterion.seconds > most * took or reached <= goal + min(MARGINS)

    searches = {
        f"{name}, {label}": partial(restarted, rival, schedule, space)
        for name, rival in LEAST_SQUARES.items()
        for label, schedule in SCHEDULES.items()
    } | {
        "The paper preset, 20 draws": partial(preset, Estimate(preset="paper", draws=FEW_DRAWS)),
        "optimagic's subplex, 20 draws": partial(restarted, subplex, (FEW_DRAWS,), space),
        "Differential evolution, 20 draws": partial(restarted, evolution, (FEW_DRAWS,), space),
    }
    print(f"The default search took {took:.1f} s, and scored {goal:.1f}")
    rows = [row("Default", ours)]
    for name, search in searches.items():
        if only and not any(part in name for part in only):
            continue
        other = Watched(simulator(), start, is_done)
        with contextlib.suppress(Stop), warnings.catch_warnings(action="ignore"):
            search(other)
        rows.append(row(name, other))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=["small", "paper"], default="small")
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    parser.add_argument("--most", type=float, default=10)
    parser.add_argument("--only", nargs="+", default=[], help="searches with these in their names")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        rows = [compare(arguments.size, s, arguments.most, arguments.only) for s in arguments.seeds]
    table = pd.DataFrame(itertools.chain(*rows)).drop(columns="seed")
    medians = table.groupby("search", sort=False).median()
    print(f"Medians over seeds\n{medians.round(2).to_string()}")
    rivals = medians[medians.index.str.startswith(tuple(LEAST_SQUARES))]
    if (rivals[f"within {min(MARGINS):g}"] < FLOOR).any():
        raise SystemExit(f"A least-squares rival took less than {FLOOR} times our time.")


if __name__ == "__main__":
    main()
