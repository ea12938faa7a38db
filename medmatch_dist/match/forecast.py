"""The time and memory of the match model's analyses."""

from medmatch_dist.match.analyses.bootstrap import Bootstrap
from medmatch_dist.match.analyses.policy import Policy
from medmatch_dist.match.analyses.scale_profile import ScaleProfile
from medmatch_dist.match.analyses.slices import Slices
from medmatch_dist.match.analyses.tuition import Tuition
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.model.shards import BLOCK
from medmatch_dist.workflow.analysis import Analysis, AtParameters
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast


def analysis_forecast(model: Model, analysis: Analysis) -> Forecast:
    """The cost of one analysis, from its counts."""
    if not isinstance(analysis, AtParameters):
        return Forecast()
    design, draws = model.design, analysis.draws
    free, draw = len(design.parameters), design.seconds_for_a_draw
    costs, tasks = model.estimator.costs(draws), draws / BLOCK * len(design.markets)
    match analysis:
        case Slices(steps=steps):
            points = 2 * steps * free
            seconds, tasks = points * costs.point_seconds, points * costs.point_tasks
        case ScaleProfile(factors=factors):
            seconds = len(factors) * 3 * (2 * free * min(draws, 40) + 5 * draws) * draw
        case Bootstrap(replicates=replicates):
            seconds, tasks = replicates * costs.replicate_seconds, replicates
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
