"""How long other searches take to do as well as the default one, on the small example.

All use the same kernel, two Ray workers, the same 1,000 draws and the same start from the data. A
search has arrived when its best point, scored on 2,000 fresh draws, is within 1 of the default
search's end point. Scoring is not timed. A search is stopped at --most times the default's time.
"""

import argparse
import contextlib
import time

import numpy as np
import optimagic
from scipy.optimize import differential_evolution
from threadpoolctl import threadpool_limits

from medmatch_dist.match import Estimate, Problem, Spec
from medmatch_dist.match.example import make_example
from medmatch_dist.match.search.coordinates import UNOBSERVABLE, Coordinates
from medmatch_dist.match.search.criterion import Criterion
from medmatch_dist.match.search.recipes import NEGLIGIBLE, Search
from medmatch_dist.match.search.starts import data_start, mirrored
from medmatch_dist.match.session import held_markets
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.runtime.execution import Execution, WorkerOptions

DRAWS, FRESH, FLOOR = Estimate().draws, 2000, 10


class Stop(BaseException):
    """Not an Exception, which optimizers catch."""


class Watched(Criterion):
    """Stops the search when it arrives, or runs out of time."""

    def __init__(self, simulator, start, score=None, target=-np.inf, most=np.inf):
        super().__init__(simulator, start, None, lambda _: None)
        self.score, self.target, self.most = score, target, most
        self.began, self.unpaid, self.scored, self.arrived = time.perf_counter(), 0.0, np.inf, False

    @property
    def seconds(self):
        return time.perf_counter() - self.began - self.unpaid

    def residuals(self, points, draws):
        # In small parts, so that a large batch is not charged for points after the good one.
        size = len(points) if self.score is None else 16
        parts = []
        for first in range(0, len(points), size):
            parts.append(super().residuals(points[first : first + size], draws))
            self.look()
        return np.concatenate(parts)

    def look(self):
        if self.score and self.best.objective < min(self.target + 5, self.scored - 0.05):
            began, self.scored = time.perf_counter(), self.best.objective
            self.arrived = self.score(self.best.values) <= self.target
            self.unpaid += time.perf_counter() - began
        if self.arrived or self.seconds > self.most:
            raise Stop


def recipes(model, start):
    space = model.estimator.space
    starts = [start, mirrored(model.design, space, start)]
    coordinates = Coordinates(space, start, UNOBSERVABLE)  # the paper's parameters, well scaled
    lower, upper = (
        coordinates.geometry.box.clip(coordinates.origin + step) for step in (-3.0, 3.0)
    )

    def values(criterion, points):
        return criterion.values(coordinates.parameters(points), DRAWS)

    def preset(name):
        def minimize(criterion):
            search = Search(criterion, space, Estimate(preset=name))
            search.minimize(search.recipe(), starts)

        return minimize

    def subplex(criterion):
        criterion.begin("subplex", DRAWS, 0, 0)
        point = coordinates.origin
        while True:  # started again whenever it stops short
            point = optimagic.minimize(
                lambda x: values(criterion, x[None])[0],
                point,
                "nlopt_sbplx",
                bounds=optimagic.Bounds(lower, upper),
            ).params

    def evolution(criterion):
        criterion.begin("evolution", DRAWS, 0, 0)
        differential_evolution(
            lambda x: values(criterion, np.atleast_2d(x.T)),
            np.column_stack([lower, upper]),
            x0=coordinates.origin,
            vectorized=True,
            updating="deferred",
            rng=0,
        )

    return preset("default"), {
        "The paper preset": preset("paper"),
        "optimagic's subplex": subplex,
        "SciPy's differential evolution": evolution,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=float, default=12)
    most = parser.parse_args().most
    example = make_example("small", seed=0)
    model = Problem(example.residents, example.programs, Spec(**example.spec))._model
    start = data_start(model.design, model.estimator.variation, model.estimator.space)
    default, others = recipes(model, start)
    with (
        threadpool_limits(1),
        Execution(WorkerOptions(2), None).workers(held_markets(model)) as pool,
    ):

        def simulator():
            return Simulator(model.design.markets, model.moments, pool, 0)

        def score(values):
            return np.sum(simulator().residuals(values[None], FRESH, "fresh") ** 2)

        for _ in range(3):
            simulator().means(start[None], DRAWS)
        default(ours := Watched(simulator(), start))
        took, matches, reached = ours.seconds, ours.simulator.matches, score(ours.best.values)
        print(f"The default search: {took:.1f} s, {matches:,} matches, scoring {reached:.1f}")
        is_met = True
        for name, search in others.items():
            other = Watched(simulator(), start, score, reached + NEGLIGIBLE, most * took)
            with contextlib.suppress(Stop):
                search(other)
            ratio = other.seconds / took
            is_met &= ratio >= FLOOR or not other.arrived
            print(
                f"{name}: {'arrived' if other.arrived else 'had not arrived'} after {ratio:.1f}x "
                f"the time (floor {FLOOR}) and {other.simulator.matches / matches:.1f}x the "
                f"matches, scoring {score(other.best.values):.1f}",
                flush=True,
            )
    if not is_met:
        raise SystemExit("A floor was missed.")


if __name__ == "__main__":
    main()
