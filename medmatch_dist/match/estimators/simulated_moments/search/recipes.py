"""The stages by which the objective is minimised: the default recipe, and the paper's.

Simulated matches are what a search costs. The default recipe therefore explores with very few
draws, and adds draws only as it narrows the field: a genetic algorithm, then Gauss-Newton on fewer
and fewer candidates, then subplex, and last Gauss-Newton on all the draws. Each stage stops when
its gains are no larger than simulation noise, and `slopes/refinement.py` takes the final steps.
The paper's recipe uses all draws throughout.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import (
    UNOBSERVABLE,
    Coordinates,
    scale_is_pinned,
)
from medmatch_dist.match.estimators.simulated_moments.search.criterion import BudgetSpent, Criterion
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize import gauss_newton, genetic, subplex
from medmatch_dist.optimize.differences import choose_steps
from medmatch_dist.optimize.problem import Box
from medmatch_dist.runtime.streams import stream

NEGLIGIBLE = 1.0  # a fall in the objective worth about one standard error in one direction
_GENETIC_DRAWS = 2
_GENERATIONS = {"default": 15, "paper": 100}
_ROUGH_DRAWS = 60  # an estimate with more draws than this is refined after the search


class Candidate(NamedTuple):
    """Parameters that may be the minimum, with what the last stage learnt there.

    Attributes:
        jacobian: The last one taken near these values, in coordinates that have this `pivot`.
        stop: Why the last stage stopped here.
        subplex_gained: Whether subplex gained far more than noise where Gauss-Newton had stopped.
    """

    values: Floats
    objective: float = np.inf
    pivot: int | None = None
    jacobian: Floats | None = None
    stop: subplex.Stop = "still improving"
    subplex_gained: bool = False


class Stage(NamedTuple):
    """One optimizer at one number of draws.

    Attributes:
        cost: A forecast, in simulated matches.
        improve: Takes the candidates so far, and returns those for the next stage.
        is_needed: Takes the same, and says whether the stage should run at all.
    """

    name: str
    draws: int
    cost: int
    improve: Callable[[list[Candidate]], list[Candidate]]
    is_needed: Callable[[list[Candidate]], bool] = lambda _: True


class SearchResult(NamedTuple):
    """The best parameters at the most draws reached.

    Attributes:
        outcome: ``budget`` if the user's budget cut any stage short. Otherwise it is how the last
            stage ended: ``converged``, ``still improving``, ``out of evaluations`` or
            ``not finite``.
    """

    values: Floats
    outcome: str


class _Effort(NamedTuple):
    """The size of a Gauss-Newton stage. Only the best few `candidates` enter it.

    Attributes:
        difference_draws: The most draws in a Jacobian.
        tolerance: An iteration that gains less than this, or less than noise, is the last.
    """

    draws: int
    candidates: int
    iterations: int
    expected_iterations: int = 2
    difference_draws: int = _ROUGH_DRAWS
    tolerance: float = NEGLIGIBLE / 2


_EARLY_EFFORTS = (_Effort(4, 5, 12, 8), _Effort(20, 2, 12, 3))
_LAST_ITERATIONS = 9
_ITERATIONS_BEFORE_RECENTRING = 3


def residual_noise(draws: int) -> float:
    """Roughly how far a whitened residual jumps between neighbouring points."""
    return 0.5 / np.sqrt(draws)


def is_refined(settings: Estimate) -> bool:
    """Whether `slopes/refinement.py` takes the last steps. With few draws they are noise."""
    return settings.preset == "default" and settings.draws > _ROUGH_DRAWS


def descent_options(
    iterations: int, moments: int, draws: int, rough: int
) -> gauss_newton.GaussNewtonOptions:
    """Gauss-Newton's settings for an objective at `draws`, with differences at `rough` draws."""
    # The noise in a difference grows as sqrt(moments / draws). Beyond a few draws it is better to
    # lower that noise than to shorten the steps, since it is what keeps a search from the minimum.
    signal = max(2.0, 2 * np.sqrt(moments / min(rough, _EARLY_EFFORTS[-1].draws)))
    return gauss_newton.GaussNewtonOptions(
        iterations, signal, NEGLIGIBLE / 2, residual_noise(draws)
    )


class Search:
    """Builds the stages of a recipe for one criterion, and minimises by them."""

    def __init__(self, criterion: Criterion, space: ParameterSpace, settings: Estimate) -> None:
        self._criterion, self._space, self._settings = criterion, space, settings
        self._free = int((~space.fixed).sum())
        self._is_cut_short = False

    def minimize(
        self, stages: Sequence[Stage], starts: Sequence[Floats], later: int = 0
    ) -> SearchResult:
        """`later` is the expected cost of what follows the search, for the display of time left."""
        criterion, candidates = self._criterion, [Candidate(start) for start in starts]
        criterion.restart(starts[0])
        try:
            for position, stage in enumerate(stages):
                if not stage.is_needed(candidates):
                    continue
                allowed = criterion.budget - criterion.simulator.matches
                cost = min(stage.cost, allowed)
                rest = min(sum(other.cost for other in stages[position + 1 :]), allowed - cost)
                criterion.begin(stage.name, stage.draws, int(cost), int(rest) + later)
                candidates = stage.improve(candidates)
        except BudgetSpent:
            self._is_cut_short = True
            return SearchResult(criterion.best.values, "budget")
        stop = _best(candidates).stop
        outcome = "budget" if self._is_cut_short and stop != "not finite" else stop
        return SearchResult(criterion.best.values, outcome)

    def recipe(self) -> list[Stage]:
        """The stages that ``estimate.preset`` asks for."""
        final = self._settings.draws
        if self._settings.preset == "paper":
            stages = self._genetic_stage(final, 0.5, self._paper_genetic)
            options = subplex.SubplexOptions(0.1, 500 * self._free, 1e-6, 0.0)
            cost = self._criterion.cost(genetic.POPULATIONS * 200 * self._free, final)
            return [*stages, Stage("subplex", final, cost, partial(self._paper_subplex, options))]
        stages = self._genetic_stage(min(_GENETIC_DRAWS, final), 0.25, self._genetic)
        return [*stages, *self._local_stages(_EARLY_EFFORTS)]

    def rough_first_step(self) -> list[Stage]:
        """The recipe without its costly last stages, for an estimate that only sets the weights."""
        stages = self.recipe()
        if self._settings.preset == "paper":
            return stages
        return [s for s in stages if s.draws <= _EARLY_EFFORTS[-1].draws and s.name != "subplex"]

    def second_step(self) -> list[Stage]:
        """The stages that go on from the first step's estimate, after the weights have changed."""
        stages = self._local_stages([_EARLY_EFFORTS[-1]._replace(candidates=1)])
        return [stage._replace(name=f"second-step {stage.name}") for stage in stages]

    def gauss_newton_only(self) -> list[Stage]:
        """One stage, for a start that is already near the minimum."""
        draws = self._settings.draws
        effort = _Effort(draws, 1, _LAST_ITERATIONS, difference_draws=max(160, draws // 8))
        return [self._gauss_newton_stage(effort)]

    def _local_stages(self, ladder: Sequence[_Effort]) -> list[Stage]:
        """Gauss-Newton at each effort that has fewer draws than the estimate, and then at all.

        Subplex is the costliest stage at many draws, and seldom gains anything there. So it runs
        before the last stage, on few draws. It runs again on all of them only if there is reason to
        doubt Gauss-Newton.
        """
        final = self._settings.draws
        early = [effort for effort in ladder if effort.draws < final]
        stages = [self._gauss_newton_stage(effort) for effort in early]
        if len(early) < len(ladder):
            last = ladder[len(early)]._replace(draws=final)
            return [*stages, self._gauss_newton_stage(last), self._subplex_stage(final)]
        last = _Effort(final, 1, _LAST_ITERATIONS)
        if is_refined(self._settings):  # it then need only come within about a standard error
            last = last._replace(tolerance=3 * NEGLIGIBLE)
        return [
            *stages,
            self._subplex_stage(early[-1].draws),
            self._gauss_newton_stage(last),
            self._subplex_stage(final)._replace(cost=0, is_needed=_is_in_doubt),
        ]

    def _gauss_newton_stage(self, effort: _Effort) -> Stage:
        cost = self._criterion.cost
        rough = min(effort.draws, effort.difference_draws)
        each = cost(2 * self._free, rough) + cost(2, effort.draws)
        expected = effort.candidates * effort.expected_iterations * each
        return Stage("Gauss-Newton", effort.draws, expected, partial(self._gauss_newton, effort))

    def _subplex_stage(self, draws: int) -> Stage:
        options = subplex.SubplexOptions(0.5, max(40, 3 * self._free), 0.05, NEGLIGIBLE)
        cost = self._criterion.cost(options.evaluations, draws)
        return Stage("subplex", draws, cost, partial(self._subplex, options, draws))

    def _genetic_stage(
        self, draws: int, share: float, improve: Callable[..., list[Candidate]]
    ) -> list[Stage]:
        """The stage, cut to `share` of the budget so that some is left for the local search."""
        generations = self._settings.generations
        if generations is None:
            generations = _GENERATIONS[self._settings.preset]
        each = self._criterion.cost(genetic.POPULATIONS * genetic.SIZE, draws)
        affordable = share * self._criterion.budget / each - 1
        if generations > max(affordable, 0):
            generations, self._is_cut_short = int(max(affordable, 0)), True
        if not generations:
            return []
        cost = (generations + 1) * each
        return [Stage("genetic algorithm", draws, cost, partial(improve, draws, generations))]

    def _winners(
        self,
        to_parameters: Callable[[Floats], Floats],
        box: Box,
        start: Floats,
        draws: int,
        generations: int,
        noise: float | None = None,
    ) -> list[Candidate]:
        """The best member of each of the genetic algorithm's populations."""
        seed = self._criterion.simulator.seed
        streams = [stream(seed, "genetic", block=k) for k in range(genetic.POPULATIONS)]
        winners = genetic.genetic(
            lambda members: self._criterion.values(to_parameters(members), draws),
            box,
            streams,
            generations,
            start,
            noise,
        )
        return [Candidate(to_parameters(each.point[None])[0], each.value) for each in winners]

    def _genetic(self, draws: int, generations: int, starts: list[Candidate]) -> list[Candidate]:
        """Search every direction of utility, with the terms made uncorrelated. The starts stay."""
        start = starts[0].values
        pivot = UNOBSERVABLE if scale_is_pinned(self._space, start) else None
        coordinates = Coordinates(self._space, start, pivot)
        bounds = coordinates.geometry.box
        values, vectors = np.linalg.eigh(coordinates.geometry.metric)
        whiten = vectors / np.sqrt(values) @ vectors.T
        origin = np.linalg.solve(whiten, coordinates.origin)
        width = np.maximum(1.0, 1.5 * np.abs(origin))
        box = Box(np.where(bounds.lower >= 0, 0.0, -width), width)

        def to_parameters(members: Floats) -> Floats:
            return coordinates.parameters(bounds.clip(members @ whiten))

        # A number of generations that the user asked for is run in full.
        noise = residual_noise(draws) if self._settings.generations is None else None
        return starts + self._winners(to_parameters, box, origin, draws, generations, noise)

    def _gauss_newton(self, effort: _Effort, candidates: list[Candidate]) -> list[Candidate]:
        """Descend from each of the best, in coordinates that are centred anew as it moves."""
        rough = min(effort.draws, effort.difference_draws)
        moments = len(self._criterion.simulator.moments.names)
        options = descent_options(_ITERATIONS_BEFORE_RECENTRING, moments, effort.draws, rough)
        options = options._replace(tolerance=effort.tolerance, is_costly=rough < effort.draws)
        improved = []
        for candidate in sorted(candidates, key=lambda each: each.objective)[: effort.candidates]:
            for _ in range(effort.iterations // _ITERATIONS_BEFORE_RECENTRING):
                coordinates = Coordinates.around(self._space, candidate.values, candidate.pivot)
                minimum, jacobian = gauss_newton.gauss_newton(
                    partial(self._residuals, coordinates, effort.draws),
                    partial(self._residuals, coordinates, rough),
                    coordinates.origin,
                    coordinates.geometry,
                    options,
                    candidate.jacobian if coordinates.pivot == candidate.pivot else None,
                )
                candidate = candidate._replace(
                    values=coordinates.parameters(minimum.point[None])[0],
                    objective=minimum.value,
                    pivot=coordinates.pivot,
                    jacobian=jacobian,
                    stop="converged" if minimum.converged else "still improving",
                )
                if minimum.converged:
                    break
            improved.append(candidate)
        return improved

    def _residuals(self, coordinates: Coordinates, draws: int, points: Floats) -> Floats:
        return self._criterion.residuals(coordinates.parameters(points), draws)

    def _subplex(
        self, options: subplex.SubplexOptions, draws: int, candidates: list[Candidate]
    ) -> list[Candidate]:
        """Subplex along the objective's own axes, in units of about one standard error."""
        best = _best(candidates)
        assert best.pivot is not None
        coordinates = Coordinates(self._space, best.values, best.pivot)
        bounds = coordinates.geometry.box
        origin = bounds.clip(coordinates.origin)
        axes = choose_steps(origin, coordinates.geometry, best.jacobian, signal=1.0)

        def to_parameters(moves: Floats) -> Floats:
            return coordinates.parameters(bounds.clip(origin + moves @ axes))

        def objective(moves: Floats) -> Floats:
            return self._criterion.values(to_parameters(moves), draws)

        # A gain that the roughness of the objective explains is no reason to restart.
        roughness = gauss_newton.roughness(residual_noise(draws), best.objective)
        options = options._replace(gain=max(options.gain, roughness))
        anywhere = Box(np.full(len(origin), -np.inf), np.full(len(origin), np.inf))
        (end,) = subplex.subplex(objective, [np.zeros(len(origin))], anywhere, options)
        # These runs are too short to converge on their own. One that gains nothing confirms a
        # point at which Gauss-Newton converged, and proves nothing about any other.
        confirmed = end.stop == "out of evaluations" and best.stop == "converged"
        values = to_parameters(end.point[None])[0]
        stop = "converged" if confirmed else end.stop
        # The best of a hundred evaluations gains almost the whole roughness by luck alone.
        gained = end.value < best.objective - max(options.gain, 2 * roughness)
        return [Candidate(values, end.value, best.pivot, best.jacobian, stop, gained)]

    def _paper_genetic(
        self, draws: int, generations: int, starts: list[Candidate]
    ) -> list[Candidate]:
        """Search three scaled units either side of the start, in the paper's normalisation."""
        coordinates = Coordinates(self._space, starts[0].values, UNOBSERVABLE)
        bounds, origin = coordinates.geometry.box, coordinates.origin
        box = Box(bounds.clip(origin - 3.0), bounds.clip(origin + 3.0))
        return self._winners(coordinates.parameters, box, origin, draws, generations)

    def _paper_subplex(
        self, options: subplex.SubplexOptions, candidates: list[Candidate]
    ) -> list[Candidate]:
        """Subplex from every candidate, in the paper's normalisation."""
        coordinates = Coordinates(self._space, _best(candidates).values, UNOBSERVABLE)

        def objective(points: Floats) -> Floats:
            return self._criterion.values(coordinates.parameters(points), self._settings.draws)

        starts = [coordinates.locate(candidate.values) for candidate in candidates]
        return [
            Candidate(coordinates.parameters(end.point[None])[0], end.value, stop=end.stop)
            for end in subplex.subplex(objective, starts, coordinates.geometry.box, options)
        ]


def _is_in_doubt(candidates: list[Candidate]) -> bool:
    """Whether Gauss-Newton failed to converge, or subplex has already done better than it did."""
    best = _best(candidates)
    return best.stop != "converged" or best.subplex_gained


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.objective)
