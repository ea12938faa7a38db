"""Maximum likelihood, as an `Estimator`."""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.order import check_order, refuse_other_options
from medmatch_dist.match.data.parameter_space import ParameterSpace
from medmatch_dist.match.data.terms import Tables
from medmatch_dist.match.estimators.base import (
    ALL_MARKETS,
    BOOTSTRAP,
    MISFIT_CAUSES,
    AllMarkets,
    Costs,
    Estimator,
)
from medmatch_dist.match.estimators.likelihood.desirability import predict_by_posterior
from medmatch_dist.match.estimators.likelihood.estimation import SEARCH_EVALUATIONS, Estimation
from medmatch_dist.match.estimators.likelihood.likelihood import (
    Encoding,
    Likelihood,
    with_first_stage_error,
)
from medmatch_dist.match.estimators.likelihood.search import fit
from medmatch_dist.match.inference.distribution import SavedDistribution, spread_evenly
from medmatch_dist.match.inference.shared_quality import saved_sharing
from medmatch_dist.match.model.shards import Shard, draw_unobserved, simulate
from medmatch_dist.match.model.sharing import Sharing
from medmatch_dist.match.sections import Sections
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import Cache, Pool, SerialPool, Task
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.runtime.streams import stream
from medmatch_dist.warning import CodedWarning
from medmatch_dist.workflow.analysis import AnalysisContext
from medmatch_dist.workflow.forecast import Forecast

_LEAST_SECONDS = 0.02  # that it spends on a market, however small
_POINTS_AT_ONCE = 32


class MaximumLikelihood(Estimator):
    """A logit with normal program effects, for residents who chose in a known order."""

    objective_name, uses_moments, has_weak_scale = "log_likelihood", False, False

    @classmethod
    def settled(cls, sections: Sections) -> Sections:
        refuse_other_options(sections.spec, sections.moments, sections.estimate)
        return replace(sections, estimate=sections.estimate.model_copy(update={"two_step": False}))

    @classmethod
    def bounded(cls, space: ParameterSpace) -> ParameterSpace:
        return Encoding.of(space).space

    @cached_property
    def _encoding(self) -> Encoding:
        return Encoding.of(self.space)

    def review(self, tables: Tables) -> tuple[list[CodedWarning], list[str]]:
        design, spec, columns = self.design, self.sections.spec, self.sections.columns
        return check_order(design.markets, design.rosters, tables, spec, columns), []

    def forecast(self) -> Forecast:
        terms, located = len(self._encoding.unit), len(self.design.layout.located_terms)
        has_effects = self._encoding.space.upper[-1] > 0
        searching = 2 * SEARCH_EVALUATIONS
        differencing = terms * self.sections.estimate.standard_errors
        seconds, memory = 0.0, 0.0
        for market in self.design.markets:
            pairs, programs = market.residents * market.programs, market.programs
            matrices = has_effects * 6e-11 * programs * (pairs + programs**2)
            seconds += (searching + differencing) * (pairs * 2e-8 * (2 + located) + matrices)
            seconds += searching * pairs * terms * 4e-9
            memory = max(memory, 20 * pairs + 40 * has_effects * programs**2)
        return Forecast(seconds + _LEAST_SECONDS * len(self.design.markets), 0, memory)

    def costs(self, draws: int) -> Costs:
        seconds = self.forecast().seconds
        return Costs(seconds / (len(self.space.names) + 20), 1, seconds)

    def fit(self, pool: Pool, listener: Listener) -> Result:
        return Estimation(self, pool, listener).result()

    def draws(
        self, saved: SavedDistribution, point: Floats, count: int, rng: np.random.Generator
    ) -> Floats:
        centre = self._encoding.point(point)
        factor = saved.factor.reshape(-1, len(centre))
        normal: Floats = rng.standard_normal((count, len(factor)))
        if (salary := self.design.position(self.design.salary)) is not None:
            normal = spread_evenly(normal, factor[:, salary])
        return np.array([self._encoding.values(each) for each in centre + normal @ factor])

    common_utility = predict_by_posterior

    def objectives(self, context: AnalysisContext, points: Floats) -> Floats:
        context.notes.append("The objective is minus twice the log likelihood.")
        self._encoding.check_unit(context.point)
        likelihood = Likelihood(self.design.markets, self._encoding, context.pool)
        encoded = np.array([self._encoding.point(values) for values in points])
        has_effects = bool(encoded[:, -1].any())
        centre = likelihood.evaluate(encoded[-1:], has_effects=has_effects)[0]
        values: list[float] = []
        for first in range(0, len(encoded), _POINTS_AT_ONCE):
            context.on_progress(first, len(encoded) - first, "evaluations")
            some = encoded[first : first + _POINTS_AT_ONCE]
            values += [
                at.value for at in likelihood.evaluate(some, centre, has_effects=has_effects)
            ]
        return -2 * np.array(values)

    def replicate_tasks(self, context: AnalysisContext, seeds: list[int]) -> list[Task]:
        context.notes.append(
            "Each replicate keeps the observed residents, their order and the programs, and draws "
            "new program effects and tastes. The column sandwich has the estimate's own standard "
            "errors."
        )
        self._encoding.check_unit(context.point)
        errors: Floats = np.zeros((len(seeds), 0))
        if (first_stage := self.design.first_stage) is not None:
            errors = first_stage.wild_errors(len(seeds), self.seed, BOOTSTRAP)
        sharing = saved_sharing(context.result, self.design)
        return [
            Task(_estimate_again, ALL_MARKETS, number, (context.point, sharing, error, seed))
            for number, (error, seed) in enumerate(zip(errors, seeds, strict=True))
        ]

    def misfit_causes(self, context: AnalysisContext) -> list[str]:
        return [*MISFIT_CAUSES, "an order of choice that is not the one in spec.priority"]

    def scale_profile(self) -> NoReturn:
        raise InputError(
            "scale_profile does not apply with spec.priority, where the idiosyncratic tastes "
            "set the scale of utility and the standard errors measure it. Remove the analysis."
        )


def _estimate_again(
    held: AllMarkets, cache: Cache, values: Floats, sharing: Sharing, error: Floats, seed: int
) -> Floats:
    """Estimate on a new match. Return the parameters, followed by the log likelihood.

    Residents choose by the true control, and the estimate uses one with the first stage's `error`.
    """
    drawn = []
    for market in held.markets:
        fresh = draw_unobserved(market, stream(seed, BOOTSTRAP, market.name), 1)
        unobserved = Shard(seed, BOOTSTRAP, 0, 1, sharing).shared(market, fresh)
        matched = replace(market, observed=simulate(market, values, unobserved)[0])
        drawn.append(with_first_stage_error(matched, error) if error.size else matched)
    encoding, pool = Encoding.of(held.space), SerialPool({m.name: m for m in drawn}, 0)
    at = fit(Likelihood(drawn, encoding, pool)).final.at
    return np.append(encoding.values(at.point), at.value)
