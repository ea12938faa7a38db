"""The time and memory of an estimate by simulated moments."""

from medmatch_dist.match.estimators.base import Estimator
from medmatch_dist.match.model.shards import BLOCK
from medmatch_dist.optimize import genetic
from medmatch_dist.runtime.pool import DRAW_MEMORY
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast


def moments_forecast(estimator: Estimator) -> Forecast:
    """The seconds for one draw of every market, times the draws that an estimate usually takes."""
    design, settings = estimator.design, estimator.sections.estimate
    markets, moments = design.markets, len(estimator.chosen_moments.names)
    resamples = estimator.sections.moments.weight_replicates
    simulated = max(settings.draws, settings.replicates, resamples * settings.two_step)
    draws = _search_draws(estimator) + 6 * settings.draws + resamples * settings.two_step
    draws += settings.replicates * (4 if settings.standard_errors else 1)
    draws += len(design.parameters) * 700  # the Jacobian and the test for idiosyncratic tastes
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


def _search_draws(estimator: Estimator) -> float:
    """The draws of every market that the search usually takes, or that its budget allows."""
    settings, free = estimator.sections.estimate, len(estimator.design.parameters)
    draws = free * (1000 + 0.2 * settings.draws) * (1 + 0.85 * settings.two_step)
    generation = genetic.POPULATIONS * genetic.SIZE * min(2, settings.draws)
    if settings.preset == "paper":
        draws = free * (350 * settings.draws + 500 * min(settings.draws, 1000))
        generation = genetic.POPULATIONS * genetic.SIZE * settings.draws
    draws += generation * (settings.generations or 0)  # those that a user asks for are all run
    if settings.budget is None:
        return draws
    return min(draws, settings.budget / len(estimator.design.markets))
