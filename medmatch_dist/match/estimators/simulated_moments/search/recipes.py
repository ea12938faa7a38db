"""The stages by which the objective is minimised: the default recipe, and the paper's.

Simulated matches are what a search costs. The default recipe therefore explores with very few
draws, and adds draws only as it narrows the field: a genetic algorithm, then Gauss-Newton on fewer
and fewer candidates, and subplex. With many programs, the first stages also use only some of the
markets. Each stage stops when its gains are no larger than simulation noise, and
`slopes/refinement.py` takes the final steps. The paper's recipe uses all draws throughout.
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
from medmatch_dist.match.estimators.simulated_moments.search.criterion import (
    BudgetSpent,
    Criterion,
    residual_noise,
)
from medmatch_dist.match.spec import Estimate
from medmatch_dist.optimize import gauss_newton, genetic, subplex
from medmatch_dist.optimize.problem import Box
from medmatch_dist.optimize.slopes import Slopes, choose_steps, fewest_pairs
from medmatch_dist.runtime.streams import stream

NEGLIGIBLE = 1.0  # a fall in the objective worth about one standard error in one direction
_GENERATIONS = {"default": 6, "paper": 100}


class Candidate(NamedTuple):
    """Parameters that may be the minimum, with what the last stage learnt there.

    Attributes:
        slopes: The last ones taken near these values, in coordinates that have this `pivot`.
        stop: Why the last stage stopped here.
        subplex_gained: Whether subplex gained far more than noise where Gauss-Newton had stopped.
    """

    values: Floats
    objective: float = np.inf
    pivot: int | None = None
    slopes: Slopes | None = None
    stop: subplex.Stop = "still improving"
    subplex_gained: bool = False


class Stage(NamedTuple):
    """One optimizer at one number of draws.

    Attributes:
        cost: A forecast, in simulated matches.
        improve: Takes the candidates so far, and returns those for the next stage.
        is_needed: Takes the same, and says whether the stage should run at all.
        explores: Whether it uses only the criterion's `explored` markets.
    """

    name: str
    draws: int
    cost: int
    improve: Callable[[list[Candidate]], list[Candidate]]
    is_needed: Callable[[list[Candidate]], bool] = lambda _: True
    explores: bool = False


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
    """The size of a Gauss-Newton stage.

    Attributes:
        candidates: How many of the best enter it. Others follow while none of them fits well.
        pairs: The number of pairs behind its slopes, over the fewest.
    """

    draws: int
    candidates: int
    iterations: int
    expected_iterations: int
    pairs: int = 1


_RACE = _Effort(2, 5, 3, 3)
_DESCENT = _Effort(4, 2, 15, 4)
_APPROACH = _Effort(10, 1, 12, 3, pairs=2)
_POOR_FIT = 2.0  # a mean square of the residuals that is a reason to try more starts
_ITERATIONS_BEFORE_RECENTRING = 3


def descent_options(
    iterations: int, draws: int, pairs: int = 0, most_pairs: int = 0
) -> gauss_newton.GaussNewtonOptions:
    """Gauss-Newton's settings for an objective at `draws`."""
    return gauss_newton.GaussNewtonOptions(
        iterations, NEGLIGIBLE / 2, residual_noise(draws), pairs, most_pairs
    )


class Search:
    """Builds the stages of a recipe for one criterion, and minimises by them."""

    def __init__(self, criterion: Criterion, space: ParameterSpace, settings: Estimate) -> None:
        self._criterion, self._space, self._settings = criterion, space, settings
        self._free = int((~space.fixed).sum())
        self._is_cut_short = False
        self._rng = stream(criterion.simulator.seed, "search signs")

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
                allowed = criterion.budget - criterion.spent
                cost = min(stage.cost, allowed)
                rest = min(sum(other.cost for other in stages[position + 1 :]), allowed - cost)
                criterion.explore(stage.explores)
                criterion.begin(stage.name, stage.draws, int(cost), int(rest) + later)
                candidates = stage.improve(candidates)
        except BudgetSpent:
            self._is_cut_short = True
            return SearchResult(criterion.best.values, "budget")
        finally:
            criterion.explore(False)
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
        share = len(self._criterion.explored) / len(self._criterion.simulator.markets)
        stages = [
            stage._replace(cost=int(share * stage.cost), explores=True)
            for stage in (
                *self._genetic_stage(1, 0.25, self._genetic),
                self._gauss_newton_stage(_RACE),
                self._gauss_newton_stage(_DESCENT),
            )
        ]
        if share < 1:
            stage = self._gauss_newton_stage(_DESCENT._replace(candidates=1))
            stages.append(stage._replace(improve=partial(self._scored_again, stage)))
        stages.append(self._subplex_stage(min(_DESCENT.draws, final)))
        descent, check = self._approach()
        if self._settings.two_step:  # the first estimate then only sets the weights
            descent = descent._replace(cost=0, is_needed=_is_in_doubt)
        return [*stages, descent, check]

    def second_step(self) -> list[Stage]:
        """The stages that go on from the first step's estimate, after the weights have changed."""
        return [stage._replace(name=f"second-step {stage.name}") for stage in self._approach()]

    def with_sharing(self) -> list[Stage]:
        """The stages that go on from an estimate, once a market's programs share their quality."""
        if self._settings.preset == "paper" and not self._settings.two_step:
            return self.recipe()
        return [stage._replace(name=f"shared-quality {stage.name}") for stage in self._approach()]

    def _approach(self) -> list[Stage]:
        """Gauss-Newton from the best point, and subplex only if there is reason to doubt it."""
        check = self._subplex_stage(min(_APPROACH.draws, self._settings.draws))
        return [self._gauss_newton_stage(_APPROACH), check._replace(cost=0, is_needed=_is_in_doubt)]

    def _scored_again(self, stage: Stage, candidates: list[Candidate]) -> list[Candidate]:
        """Run a stage on candidates whose objectives are those of other markets."""
        points = np.array([each.values for each in candidates])
        scores = self._criterion.values(points, stage.draws).tolist()
        return stage.improve(
            [each._replace(objective=s) for each, s in zip(candidates, scores, strict=True)]
        )

    def _gauss_newton_stage(self, effort: _Effort) -> Stage:
        effort = effort._replace(draws=min(effort.draws, self._settings.draws))
        each = 2 * effort.pairs * fewest_pairs(self._free) + 5 * effort.draws
        expected = self._criterion.cost(effort.candidates * effort.expected_iterations, each)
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

        return starts + self._winners(to_parameters, box, origin, draws, generations)

    def _gauss_newton(self, effort: _Effort, candidates: list[Candidate]) -> list[Candidate]:
        """Descend from each of the best, in coordinates that are centred anew as it moves."""
        pairs = effort.pairs * fewest_pairs(self._free)
        options = descent_options(_ITERATIONS_BEFORE_RECENTRING, effort.draws, pairs)
        poor_fit = _POOR_FIT * len(self._criterion.simulator.moments.names)
        improved: list[Candidate] = []
        for candidate in sorted(candidates, key=lambda each: each.objective):
            if len(improved) >= effort.candidates and _best(improved).objective < poor_fit:
                break
            for _ in range(effort.iterations // _ITERATIONS_BEFORE_RECENTRING):
                coordinates = Coordinates.around(self._space, candidate.values, candidate.pivot)
                minimum, slopes = gauss_newton.gauss_newton(
                    partial(self._residuals, coordinates, effort.draws),
                    partial(self._differences, coordinates),
                    coordinates.origin,
                    coordinates.geometry,
                    options,
                    self._rng,
                    candidate.slopes if coordinates.pivot == candidate.pivot else None,
                )
                candidate = candidate._replace(
                    values=coordinates.parameters(minimum.point[None])[0],
                    objective=minimum.value,
                    pivot=coordinates.pivot,
                    slopes=slopes,
                    stop="converged" if minimum.converged else "still improving",
                    subplex_gained=False,
                )
                if minimum.converged:
                    break
            improved.append(candidate)
        return improved

    def _residuals(self, coordinates: Coordinates, draws: int, points: Floats) -> Floats:
        return self._criterion.residuals(coordinates.parameters(points), draws)

    def _differences(self, coordinates: Coordinates, ahead: Floats, behind: Floats) -> Floats:
        return self._criterion.differences(*map(coordinates.parameters, (ahead, behind)))

    def _subplex(
        self, options: subplex.SubplexOptions, draws: int, candidates: list[Candidate]
    ) -> list[Candidate]:
        """Subplex along the objective's own axes, in units of about one standard error."""
        best = _best(candidates)
        assert best.pivot is not None
        coordinates = Coordinates(self._space, best.values, best.pivot)
        bounds = coordinates.geometry.box
        origin = bounds.clip(coordinates.origin)
        information = None if best.slopes is None else best.slopes.information
        axes = choose_steps(coordinates.geometry, information, np.sqrt(len(origin)))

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
        return [Candidate(values, end.value, best.pivot, best.slopes, stop, gained)]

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

        starts = list(coordinates.locate(np.array([each.values for each in candidates])))
        return [
            Candidate(coordinates.parameters(end.point[None])[0], end.value, stop=end.stop)
            for end in subplex.subplex(objective, starts, coordinates.geometry.box, options)
        ]


def _is_in_doubt(candidates: list[Candidate]) -> bool:
    """Whether Gauss-Newton failed to converge, or subplex has since done far better than it did."""
    best = _best(candidates)
    return best.stop != "converged" or best.subplex_gained


def _best(candidates: list[Candidate]) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.objective)
