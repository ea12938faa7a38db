"""The time and memory of the access model's estimate, and of its analyses."""

from medmatch_dist.access.analyses.decomposition import Decomposition
from medmatch_dist.access.analyses.placement import Placement
from medmatch_dist.access.analyses.shared.base import OnMarkets
from medmatch_dist.access.analyses.shared.full_access import AgainstFullAccess
from medmatch_dist.access.model import Model
from medmatch_dist.workflow.analysis import Analysis
from medmatch_dist.workflow.forecast import TASK_BYTES, Forecast


def estimate_forecast(model: Model) -> Forecast:
    """The seconds of a search from one start, times the starts and the bootstrap's replicates."""
    settings, terms = model.sections.estimate, len(model.parameter_names)
    pairs = [market.matches.size for market in model.markets.values()]
    sides = [sum(market.matches.shape) for market in model.markets.values()]
    replicates = settings.replicates * (settings.standard_errors == "bootstrap")
    fit = 0.2 + 1e-6 * sum(pairs) + 0.01 * len(pairs)
    fit += 8e-9 * terms**2 * (sum(sides) + 50 * len(sides) + 5 * terms)  # the information matrix
    seconds = ((settings.starts or 12) + replicates / 2) * fit
    if model.payment is not None and (payment := model.sections.payment) is not None:
        choices = len(model.payment.choices.chooser)
        seconds += min(payment.folds, choices) * len(model.payment.penalties) * 2e-6 * choices
    return Forecast(
        seconds,
        100 * sum(pairs) + 8 * terms * (replicates + 8 * terms),
        10 * sum(pairs) + 200 * max(pairs) + 24 * terms * max(sides),
    )


def analysis_forecast(model: Model, analysis: Analysis) -> Forecast:
    """The cost of one analysis: a few equilibria of each market, for each draw and simulation."""
    if not isinstance(analysis, OnMarkets):
        return Forecast()
    markets, points = analysis.chosen_markets(model), 1 + analysis.draws
    solved = 4.0 * points
    if isinstance(analysis, AgainstFullAccess):
        solved += (
            points * analysis.simulations * (3 if isinstance(analysis, Decomposition) else 0.5)
        )
    if isinstance(analysis, Placement):
        solved += analysis.physicians * max(len(market.locations) for market in markets)
    each = sum(5e-4 + 3e-8 * market.matches.size for market in markets)
    return Forecast(solved * each, TASK_BYTES * points * len(markets))
