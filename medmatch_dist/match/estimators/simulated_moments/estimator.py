"""Simulated moments, as an `Estimator`."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.direction import assumed_direction, direction_warnings
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.data.unmatched import outside_option_warnings
from medmatch_dist.match.estimators.base import MISFIT_CAUSES, Costs, Estimator
from medmatch_dist.match.estimators.simulated_moments.bootstrap import replicate_tasks
from medmatch_dist.match.estimators.simulated_moments.checks import diagnostics
from medmatch_dist.match.estimators.simulated_moments.checks.omitted_tastes import (
    taste_test_draws,
    tested_markets,
    warm_up,
)
from medmatch_dist.match.estimators.simulated_moments.desirability import predict_by_regression
from medmatch_dist.match.estimators.simulated_moments.estimation import estimate
from medmatch_dist.match.estimators.simulated_moments.final import final_draws
from medmatch_dist.match.estimators.simulated_moments.scale_profile import scale_profile
from medmatch_dist.match.estimators.simulated_moments.search.coordinates import Coordinates
from medmatch_dist.match.estimators.simulated_moments.search.starts import data_start
from medmatch_dist.match.estimators.simulated_moments.shared_quality import shares_draws
from medmatch_dist.match.estimators.simulated_moments.slopes.jacobian import jacobian_draws
from medmatch_dist.match.estimators.simulated_moments.slopes.refinement import refinement_draws
from medmatch_dist.match.estimators.simulated_moments.variance.shares import Shares
from medmatch_dist.match.estimators.simulated_moments.variance.weights import (
    WeightDraws,
    restore_weights,
)
from medmatch_dist.match.inference.distribution import SavedDistribution
from medmatch_dist.match.inference.shared_quality import SavedShares
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import BLOCK
from medmatch_dist.match.moments.simulator import Simulator
from medmatch_dist.match.sections import Sections
from medmatch_dist.optimize import genetic
from medmatch_dist.optimize.slopes import fewest_pairs
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import DRAW_MEMORY, Pool, SerialPool, Task
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.settings import is_left_open
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import AnalysisContext
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast


class SimulatedMoments(Estimator):
    """The method of simulated moments."""

    objective_name, uses_moments, has_weak_scale = "objective", True, True

    @classmethod
    def settled(cls, sections: Sections) -> Sections:
        """A job that leaves the second step open takes it, but for three cases.

        The paper's search has one step, and a budget of 0 asks for no search. The efficient weights
        are not those of the paper's bootstrap, and would make its intervals several times wider.
        """
        spec, settings = sections.spec, sections.estimate
        # A key that is left open reads as false. This stores that value, for the saved job.
        spec = spec.model_copy(update={"idiosyncratic_tastes": spec.idiosyncratic_tastes})
        if is_left_open(settings, "two_step"):
            is_needed = spec.idiosyncratic_tastes or spec.outside_option is not None
            follows_paper = settings.preset == "paper" or settings.bootstrap == "paper"
            is_needed |= not follows_paper and settings.budget != 0
            settings = settings.model_copy(update={"two_step": is_needed})
        return replace(sections, spec=spec, estimate=settings)

    def review(self, tables: Tables) -> tuple[list[CodedWarning], list[str]]:
        design, sections, moments = self.design, self.sections, self.chosen_moments
        if (used := len(moments.names)) < (free := (~self.space.fixed).sum()):
            raise InputError(
                f"There are fewer moments than parameters: {used} for {free}, after dropping "
                f"{len(moments.dropped)} constant or duplicate ones. Select more under "
                "[moments], or fix or remove some parameters."
            )
        rosters = [design.rosters[market.name] for market in design.markets]
        warnings = [
            *(outside_option_warnings(rosters) if design.outside else ()),
            *diagnostics.design_warnings(design, moments, sections),
            *direction_warnings(design, sections.spec),
        ]
        notes = [assumed_direction(design)]
        if len(design.groups) > 1:
            notes.append(f"Unobserved human capital has a variance of 1 in {design.groups[0]!r}.")
        if moments.dropped:
            notes.append(f"{len(moments.dropped)} constant or duplicate moments are dropped.")
        return warnings, notes

    def forecast(self) -> Forecast:
        """The seconds for one draw of every market, times the draws of a usual estimate."""
        design, settings = self.design, self.sections.estimate
        markets, moments = design.markets, len(self.chosen_moments.names)
        resamples = self.sections.moments.weight_replicates
        for_weights = settings.two_step * sum(WeightDraws.of(resamples, self.chosen_moments))
        simulated = max(settings.draws, settings.replicates, for_weights)
        draws = self._search_draws() + for_weights + final_draws(self.space, settings)
        draws += 2 * taste_test_draws(len(design.parameters)) + settings.replicates
        draws += shares_draws(design)
        programs = sum(market.programs for market in markets)
        weighting = resamples * (programs * 6e-8 + moments * (programs + moments) * 1e-10)
        people = sum(market.residents for market in markets)
        kept = 4 * settings.draws * people * (2 + len(design.layout.random_terms))
        listed = TASK_BYTES * len(markets) * simulated / BLOCK
        held = 24 * moments * max(resamples, settings.replicates)
        return Forecast(
            draws * design.seconds_for_a_draw + weighting,
            min(kept, DRAW_MEMORY) + listed + held,
            40 * people * len(design.parameters),
        )

    def _search_draws(self) -> float:
        """The draws of every market that the search usually takes, or that its budget allows."""
        settings, free = self.sections.estimate, len(self.design.parameters)
        draws = (1000 + 100 * fewest_pairs(free)) * (1 + 0.25 * settings.two_step)
        generation = genetic.POPULATIONS * genetic.SIZE
        if settings.preset == "paper":
            draws = free * (350 * settings.draws + 500 * min(settings.draws, 1000))
            generation = genetic.POPULATIONS * genetic.SIZE * settings.draws
        draws += generation * (settings.generations or 0)  # those that a user asks for are all run
        if settings.budget is None:
            return draws
        return min(draws, settings.budget / len(self.design.markets))

    def costs(self, draws: int) -> Costs:
        draw = self.design.seconds_for_a_draw
        tasks = draws / BLOCK * len(self.design.markets) / 16
        again = jacobian_draws(len(self.space.names)) + refinement_draws(draws)
        return Costs(draws * draw, tasks, again * draw)

    def outline(self) -> dict[str, Iterable[str]]:
        moments = self.chosen_moments
        return {
            f"{len(moments.names)} moments": moments.names,
            "Dropped moments": (f"{name}: {why}" for name, why in moments.dropped.items()),
        }

    def held_markets(self) -> dict[str, Market]:
        return super().held_markets() | {m.name: m for m in tested_markets(self.design)}

    def compile(self) -> None:
        start = data_start(self.design, self.variation, self.space)
        self._simulator(SerialPool(self.held_markets(), cache_bytes=0)).means(start[None], 1)
        warm_up(self.design, start)

    def fit(self, pool: Pool, listener: Listener) -> Result:
        return estimate(self, self._simulator(pool), listener)

    def draws(
        self, saved: SavedDistribution, point: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        coordinates = Coordinates(self.space, point, saved.pivot, saved.separation.leads)
        salary = self.design.position(self.design.salary)
        return Shares(coordinates, saved.separation).draw(saved, count, rng, salary)

    common_utility = predict_by_regression

    def objectives(self, context: AnalysisContext, points: Floats) -> Floats:
        simulator = self._as_it_ended(context, len(points) * context.draws)
        return np.sum(simulator.residuals(points, context.draws) ** 2, axis=1)

    def replicate_tasks(self, context: AnalysisContext, seeds: list[int]) -> list[Task]:
        context.notes.append(
            "Each replicate keeps the estimate's weights and shares of quality, and the observed "
            "residents and programs."
        )
        simulator = self._as_it_ended(context, len(seeds) + jacobian_draws(len(context.point)))
        return replicate_tasks(self, simulator, context, seeds)

    def misfit_causes(self, context: AnalysisContext) -> list[str]:
        causes = list(MISFIT_CAUSES)
        if "idiosyncratic_sd" not in self.design.layout.blocks:
            causes.insert(0, "idiosyncratic tastes (set spec.idiosyncratic_tastes = true)")
        if context.is_estimate and "first_step" not in context.result.tables:
            causes.append("an imprecise estimate (set estimate.two_step = true)")
        return causes

    def scale_profile(self) -> Callable[[AnalysisContext, Sequence[float]], Floats]:
        return partial(scale_profile, self._as_it_ended, self.space)

    def _simulator(self, pool: Pool) -> Simulator:
        return Simulator(self.design.markets, self.moments, pool, self.seed)

    def _as_it_ended(self, context: AnalysisContext, expected_draws: int) -> Simulator:
        """A simulator with the search's draws, and with the weights that the run ended with."""
        simulator = self._simulator(context.pool)
        saved = SavedShares.load(context.result.diagnostics, self.design)
        simulator.sharing = self.design.quality_columns.sharing(saved.shares * saved.variance)
        restore_weights(self, simulator, context.result)
        total = simulator.matches + expected_draws * len(simulator.markets)
        simulator.on_work = lambda: context.on_progress(
            simulator.matches, max(total - simulator.matches, 0), "matches"
        )
        return simulator
