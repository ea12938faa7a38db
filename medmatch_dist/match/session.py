"""What a job file or a `Problem` needs in order to estimate the match model and analyse it."""

from medmatch_dist.match.analyses import ANALYSES
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.model import Model
from medmatch_dist.match.search.starts import data_start
from medmatch_dist.match.simulation.simulator import Simulator
from medmatch_dist.result import Result
from medmatch_dist.runtime.pool import DRAW_MEMORY, Pool, SerialPool
from medmatch_dist.runtime.progress import Listener
from medmatch_dist.workflow.forecast import Forecast
from medmatch_dist.workflow.session import Session


def held_markets(model: Model) -> dict[str, Market]:
    """Every market that the workers hold, by name: those of the estimation, and any held out."""
    return {market.name: market for market in (*model.design.markets, *model.design.held_out)}


class MatchSession(Session[Model]):
    name, analyses, context_type = "match", ANALYSES, MatchContext
    own_tables = (
        "ratios",
        "willingness_to_pay",
        "sensitivity",
        "overidentification",
        "first_step",
        "moments",
        "search",
    )

    def compile(self) -> None:
        model = self.model
        start = data_start(model.design, model.estimator.variation, model.estimator.space)
        self._simulator(SerialPool(held_markets(model), cache_bytes=0)).means(start[None], 1)

    def forecast(self) -> Forecast:
        design, settings = self.model.design, self.model.sections.estimate
        sizes = [(len(market.observed), len(market.capacity)) for market in design.markets]
        # Seconds for one draw of every market, times the draws that a search usually takes.
        draw = sum(people * (50 + 0.1 * places) * 1e-9 for people, places in sizes)
        draws = len(design.parameters) * (3.5 * settings.draws + 5000) * (1 + settings.two_step / 2)
        if settings.preset == "paper":
            draws *= 100
        people = sum(people for people, _ in sizes)
        kept = 4 * settings.draws * people * (2 + len(design.layout.random_terms))
        return Forecast(draw * draws, min(kept, DRAW_MEMORY), 40 * people * len(design.parameters))

    def load_markets(self, pool: Pool, result: Result | None, listener: Listener) -> None:
        pool.add_markets(held_markets(self.model))

    def estimate(self, pool: Pool, listener: Listener) -> Result:
        return self.model.estimator.estimate(self._simulator(pool), listener)

    def _simulator(self, pool: Pool) -> Simulator:
        return Simulator(self.model.design.markets, self.model.moments, pool, self.model.seed)
