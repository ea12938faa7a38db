"""The time and memory of an estimate by simulated moments, and of the match model's analyses."""

from medmatch_dist.match.analyses.bootstrap import Bootstrap
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.match.analyses.scale_profile import ScaleProfile
from medmatch_dist.match.analyses.slices import Slices
from medmatch_dist.match.analyses.tuition import Tuition
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.model.assignment.tiling import is_large
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.shards import BLOCK, needs_rows
from medmatch_dist.optimize import genetic
from medmatch_dist.runtime.pool import DRAW_MEMORY
from medmatch_dist.workflow.analysis import Analysis, AtParameters
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast


def moments_forecast(model: Model) -> Forecast:
    """The seconds for one draw of every market, times the draws that an estimate usually takes."""
    design, settings = model.design, model.sections.estimate
    markets, moments = design.markets, len(model.chosen_moments.names)
    resamples = model.sections.moments.weight_replicates
    simulated = max(settings.draws, settings.replicates, resamples * settings.two_step)
    draws = _search_draws(model) + 6 * settings.draws + resamples * settings.two_step
    draws += settings.replicates * (4 if settings.standard_errors else 1)
    draws += len(design.parameters) * 700  # the Jacobian and the test for idiosyncratic tastes
    programs = sum(market.programs for market in markets)
    weighting = resamples * (programs * 6e-8 + moments * (programs + moments) * 1e-10)
    people = sum(market.residents for market in markets)
    kept = 4 * settings.draws * people * (2 + len(design.layout.random_terms))
    listed = TASK_BYTES * len(markets) * simulated / BLOCK
    held = 24 * moments * max(resamples, settings.replicates)
    return Forecast(
        draws * _seconds_for_a_draw(model) + weighting,
        min(kept, DRAW_MEMORY) + listed + held,
        40 * people * len(design.parameters),
    )


def analysis_forecast(model: Model, analysis: Analysis, estimate: Forecast) -> Forecast:
    """The cost of one analysis, from its counts. `estimate` is the forecast of the estimate."""
    if not isinstance(analysis, AtParameters):
        return Forecast()
    design, draws = model.design, analysis.draws
    free, draw = len(design.parameters), _seconds_for_a_draw(model)
    has_priority, tasks = design.layout.has_priority, draws / BLOCK * len(design.markets)
    match analysis:
        case Slices(steps=steps):
            each = estimate.seconds / (free + 20) if has_priority else draws * draw
            seconds = 2 * steps * free * each
            tasks = 2 * steps * free * (1 if has_priority else tasks / 16)
        case ScaleProfile(factors=factors):
            seconds = len(factors) * 3 * (2 * free * min(draws, 40) + 5 * draws) * draw
        case Bootstrap(replicates=replicates):
            rough = min(draws, max(160, draws // 8))
            each = estimate.seconds if has_priority else 4 * (free * rough + draws) * draw
            seconds, tasks = replicates * each, replicates
        case Policy(partial=partial):
            # At the estimate and at a draw of the parameters, with all the policy or with a part.
            programs = sum(market.programs for market in design.markets) / len(design.markets)
            matches = 1 + partial * analysis.share * programs / (5 if analysis.where else 1)
            scenarios = len(set(analysis.subsidy)) * len(set(analysis.seats))
            seconds = 2 * draws * scenarios * matches * (draw + 2e-4 * len(design.markets))
        case Tuition():
            seconds = 2e-7 * draws * sum(m.residents * m.programs for m in design.markets)
        case _:
            seconds = 2 * draws * (draw + 5e-4 * len(design.markets))
    return Forecast(seconds, TASK_BYTES * tasks)


def _search_draws(model: Model) -> float:
    """The draws of every market that the search usually takes, or that its budget allows."""
    settings, free = model.sections.estimate, len(model.design.parameters)
    draws = free * (1000 + 0.2 * settings.draws) * (1 + 0.85 * settings.two_step)
    generation = genetic.POPULATIONS * genetic.SIZE * min(2, settings.draws)
    if settings.preset == "paper":
        draws = free * (350 * settings.draws + 500 * min(settings.draws, 1000))
        generation = genetic.POPULATIONS * genetic.SIZE * settings.draws
    draws += generation * (settings.generations or 0)  # those that a user asks for are all run
    if settings.budget is None:
        return draws
    return min(draws, settings.budget / len(model.design.markets))


def _seconds_for_a_draw(model: Model) -> float:
    return sum(map(_seconds_for_a_match, model.design.markets))


def _seconds_for_a_match(market: Market) -> float:
    """A resident takes some nanoseconds in any case, and more for each program that she reads.

    Even the smallest market takes some microseconds, and each term adds a little for every program.
    """
    if needs_rows(market, market.layout.has_shock):
        each = 60 + 0.4 * market.programs
    else:
        each = 250 if is_large(market) else 50 + 0.1 * market.programs
    return (8000 + market.residents * each + 0.2 * market.program_values.size) * 1e-9
