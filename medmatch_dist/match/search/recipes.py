"""The two search recipes: the cheap default, and the paper's."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.search.coordinates import UNOBSERVABLE, Coordinates, scale_is_pinned
from medmatch_dist.match.search.criterion import BudgetSpent, Criterion
from medmatch_dist.match.search.parameters import ParameterSpace
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize import gauss_newton, genetic, subplex
from medmatch_dist.optimize.differences import choose_steps
from medmatch_dist.optimize.problem import Box
from medmatch_dist.runtime.streams import stream

NEGLIGIBLE = 1.0  # a fall in the objective worth about one standard error in one direction
_GENETIC_DRAWS = 2
_GENERATIONS = {"default": 15, "paper": 100}
_JACOBIAN_DRAWS = 200


class Rung(NamedTuple):
    """A Gauss-Newton stage: its draws, how many candidates enter it, and its most iterations."""

    draws: int
    candidates: int
    iterations: int


_LADDER = (Rung(4, 5, 12), Rung(20, 2, 12), Rung(100, 1, 9))
_LAST_ITERATIONS = 6
_ITERATIONS_PER_CHART = 3


class Stage(NamedTuple):
    name: str
    draws: int
    cost: int  # a forecast, in simulated matches
    run: Callable[[], None]


class Track(NamedTuple):
    """A candidate, with the Jacobian last seen near it and the pivot of that Jacobian's chart."""

    values: Floats
    objective: float = np.inf
    pivot: int | None = None
    jacobian: Floats | None = None
    converged: bool = False  # whether Gauss-Newton met its test of convergence there


def _noise(draws: int) -> float:
    """Roughly how far a whitened residual jumps between neighbouring points."""
    return 0.5 / np.sqrt(draws)


def descent_plan(iterations: int, moments: int, draws: int, rough: int) -> gauss_newton.Plan:
    """For an objective at `draws` whose differences are taken at `rough` draws."""
    # The noise in a difference grows as sqrt(moments / draws).
    signal = max(2.0, 2 * np.sqrt(moments / rough))
    return gauss_newton.Plan(iterations, signal, NEGLIGIBLE / 2, _noise(draws))


class Search:
    """Runs a recipe. The answer is the criterion's best point.

    Attributes:
        outcome: ``budget`` if the user's budget cut any stage short. Otherwise it is how the last
            stage ended: ``converged``, ``still improving``, ``out of evaluations`` or
            ``not finite``.
    """

    def __init__(
        self, criterion: Criterion, space: ParameterSpace, starts: list[Floats], settings: Estimate
    ) -> None:
        self.outcome = "converged"
        self._criterion, self._space, self._settings = criterion, space, settings
        self._tracks = [Track(start) for start in starts]
        self._free = int((~space.fixed).sum())

    def run(self, later: int) -> None:
        """`later` is the expected cost of what follows the search, for the forecast."""
        self._run(self._paper() if self._settings.preset == "paper" else self._default(), later)

    def refine(self, later: int) -> None:
        """Go on from the best point, after the weights have changed."""
        self._tracks = [Track(self._criterion.best.values)]
        self._criterion.forget()
        if self.outcome != "budget":
            self.outcome = "converged"
        self._run([s._replace(name=f"second-step {s.name}") for s in self._second_step()], later)

    def settle(self) -> None:
        """Gauss-Newton alone, from a start that is already near the minimum."""
        self._run(self._local([_LADDER[-1]._replace(draws=self._settings.draws)])[:1], 0)

    def refine_cost(self) -> int:
        """A forecast, in simulated matches."""
        return sum(stage.cost for stage in self._second_step())

    def _run(self, stages: list[Stage], later: int) -> None:
        try:
            for position, stage in enumerate(stages):
                allowed = self._criterion.budget - self._criterion.simulator.matches
                cost = min(stage.cost, allowed)
                rest = min(sum(other.cost for other in stages[position + 1 :]), allowed - cost)
                self._criterion.begin(stage.name, stage.draws, int(cost), int(rest) + later)
                stage.run()
        except BudgetSpent:
            self.outcome = "budget"

    def _default(self) -> list[Stage]:
        final = self._settings.draws
        stages = self._genetic_stage(min(_GENETIC_DRAWS, final), 0.25, self._explore)
        early = [rung for rung in _LADDER if rung.draws < final]
        entering = _LADDER[len(early)].candidates if len(early) < len(_LADDER) else 1
        iterations = _LAST_ITERATIONS if len(early) > 1 else _LADDER[0].iterations
        return [*stages, *self._local([*early, Rung(final, entering, iterations)])]

    def _second_step(self) -> list[Stage]:
        final, last = self._settings.draws, _LADDER[-1]
        if final <= last.draws:
            return self._local([last._replace(draws=final)])
        return self._local([last, Rung(final, 1, _LAST_ITERATIONS)])

    def _local(self, rungs: list[Rung]) -> list[Stage]:
        final, cost = self._settings.draws, self._criterion.cost
        stages = []
        for rung in rungs:
            each = cost(2 * self._free, min(rung.draws, _JACOBIAN_DRAWS)) + cost(4, rung.draws)
            expected = rung.candidates * rung.iterations * each // 4
            stages.append(Stage("Gauss-Newton", rung.draws, expected, partial(self._climb, rung)))
        plan = subplex.Plan(0.5, max(40, 3 * self._free), 0.05, NEGLIGIBLE)
        polish = Stage("subplex", final, cost(plan.evaluations, final), partial(self._polish, plan))
        return [*stages, polish]

    def _paper(self) -> list[Stage]:
        final = self._settings.draws
        stages = self._genetic_stage(final, 0.5, self._paper_genetic)
        plan = subplex.Plan(0.1, 500 * self._free, 1e-6, 0.0)
        cost = self._criterion.cost(genetic.POPULATIONS * 200 * self._free, final)
        return [*stages, Stage("subplex", final, cost, partial(self._paper_subplex, plan))]

    def _genetic_stage(
        self, draws: int, share: float, run: Callable[[int, int], None]
    ) -> list[Stage]:
        """The stage, cut to `share` of the budget so that some is left for the local search."""
        generations = self._settings.generations
        if generations is None:
            generations = _GENERATIONS[self._settings.preset]
        each = self._criterion.cost(genetic.POPULATIONS * genetic.SIZE, draws)
        affordable = share * self._criterion.budget / each - 1
        if generations > max(affordable, 0):
            generations, self.outcome = int(max(affordable, 0)), "budget"
        if not generations:
            return []
        cost = (generations + 1) * each
        return [Stage("genetic algorithm", draws, cost, partial(run, draws, generations))]

    def _evolve(
        self,
        place: Callable[[Floats], Floats],
        box: Box,
        start: Floats,
        draws: int,
        generations: int,
    ) -> list[Track]:
        seed = self._criterion.simulator.seed
        streams = [stream(seed, "genetic", block=k) for k in range(genetic.POPULATIONS)]
        winners = genetic.genetic(
            lambda members: self._criterion.values(place(members), draws),
            box,
            streams,
            generations,
            start,
        )
        return [Track(place(winner.point[None])[0], winner.value) for winner in winners]

    def _explore(self, draws: int, generations: int) -> None:
        """Evolve over every direction of utility, with the terms made uncorrelated."""
        start = self._tracks[0].values
        pivot = UNOBSERVABLE if scale_is_pinned(self._space, start) else None
        chart = Coordinates(self._space, start, pivot)
        bounds = chart.geometry.box
        values, vectors = np.linalg.eigh(chart.geometry.metric)
        whiten = vectors / np.sqrt(values) @ vectors.T
        origin = np.linalg.solve(whiten, chart.origin)
        width = np.maximum(1.0, 1.5 * np.abs(origin))
        box = Box(np.where(bounds.lower >= 0, 0.0, -width), width)

        def place(members: Floats) -> Floats:
            return chart.parameters(bounds.clip(members @ whiten))

        self._tracks += self._evolve(place, box, origin, draws, generations)

    def _climb(self, rung: Rung) -> None:
        entering = sorted(self._tracks, key=lambda track: track.objective)[: rung.candidates]
        self._tracks = [self._descend(track, rung) for track in entering]

    def _descend(self, track: Track, rung: Rung) -> Track:
        """Gauss-Newton, drawing a new chart every few iterations as the point moves."""
        rough = min(rung.draws, _JACOBIAN_DRAWS)
        moments = len(self._criterion.simulator.moments.names)
        plan = descent_plan(_ITERATIONS_PER_CHART, moments, rung.draws, rough)
        for _ in range(rung.iterations // _ITERATIONS_PER_CHART):
            chart = Coordinates.around(self._space, track.values, track.pivot)
            minimum, jacobian = gauss_newton.gauss_newton(
                partial(self._residuals, chart, rung.draws),
                partial(self._residuals, chart, rough),
                chart.origin,
                chart.geometry,
                plan,
                track.jacobian if chart.pivot == track.pivot else None,
            )
            values = chart.parameters(minimum.point[None])[0]
            track = Track(values, minimum.value, chart.pivot, jacobian, minimum.converged)
            if minimum.converged:
                break
        return track

    def _residuals(self, chart: Coordinates, draws: int, points: Floats) -> Floats:
        return self._criterion.residuals(chart.parameters(points), draws)

    def _polish(self, plan: subplex.Plan) -> None:
        """Subplex along the objective's own axes, in units of about one standard error."""
        track = min(self._tracks, key=lambda track: track.objective)
        assert track.pivot is not None
        chart = Coordinates(self._space, track.values, track.pivot)
        bounds = chart.geometry.box
        origin = bounds.clip(chart.origin)
        axes = choose_steps(origin, chart.geometry, track.jacobian, signal=1.0)

        def objective(moves: Floats) -> Floats:
            points = chart.parameters(bounds.clip(origin + moves @ axes))
            return self._criterion.values(points, self._settings.draws)

        # A gain that the roughness of the objective explains is no reason to restart.
        roughness = 6 * _noise(self._settings.draws) * np.sqrt(track.objective)
        plan = plan._replace(gain=max(plan.gain, roughness))
        anywhere = Box(np.full(len(origin), -np.inf), np.full(len(origin), np.inf))
        (end,) = subplex.subplex(objective, [np.zeros(len(origin))], anywhere, plan)
        # These runs are too short to converge on their own. One that gains nothing confirms a
        # point at which Gauss-Newton converged, and proves nothing about any other.
        confirmed = end.stop == "out of evaluations" and track.converged
        self._finish("converged" if confirmed else end.stop)

    def _paper_chart(self, values: Floats) -> Coordinates:
        return Coordinates(self._space, values, UNOBSERVABLE)

    def _paper_genetic(self, draws: int, generations: int) -> None:
        chart = self._paper_chart(self._tracks[0].values)
        bounds = chart.geometry.box
        box = Box(bounds.clip(chart.origin - 3.0), bounds.clip(chart.origin + 3.0))
        self._tracks = self._evolve(chart.parameters, box, chart.origin, draws, generations)

    def _paper_subplex(self, plan: subplex.Plan) -> None:
        chart = self._paper_chart(min(self._tracks, key=lambda track: track.objective).values)

        def objective(points: Floats) -> Floats:
            return self._criterion.values(chart.parameters(points), self._settings.draws)

        starts = [chart.locate(track.values) for track in self._tracks]
        ends = subplex.subplex(objective, starts, chart.geometry.box, plan)
        self._finish(min(ends, key=lambda end: end.value).stop)

    def _finish(self, stop: subplex.Stop) -> None:
        if self.outcome != "budget" or stop == "not finite":
            self.outcome = stop
