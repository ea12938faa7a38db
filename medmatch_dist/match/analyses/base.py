"""What several of the match model's analyses share."""

from pydantic import Field

from medmatch_dist.data.roles import market_names
from medmatch_dist.errors import InputError
from medmatch_dist.match.checked_model import Model
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.model.market import Market
from medmatch_dist.settings import MarketNames
from medmatch_dist.workflow.analysis import Analysis


class OnMarkets(Analysis):
    """An analysis with the key `markets`. If that is empty, it reads those of the estimation."""

    markets: MarketNames = Field(
        default=(),
        description=(
            "The markets to analyse, which may include held-out ones. If you list none, they are "
            "the markets of the estimation."
        ),
    )

    def chosen(self, model: Model) -> list[Market]:
        """Return the markets to analyse, which may include held-out ones."""
        design = model.design
        names = market_names(self.markets, list(design.rosters), "analysis.markets")
        every = {market.name: market for market in (*design.markets, *design.held_out)}
        return [every[name] for name in names] or design.markets

    def rosters(self, model: Model) -> list[Roster]:
        """Return those markets' rows in the user's tables."""
        return [model.design.rosters[market.name] for market in self.chosen(model)]


def dollar_term(model: Model, kind: str) -> int:
    """Return the index of salary among the utility terms, for an analysis in dollars.

    It raises `InputError`, naming the analysis's `kind`, unless a dollar is worth the same to all.
    """
    if model.design.salary is None:
        raise InputError(f"{kind} is in dollars, so it needs spec.salary and spec.salary_unit.")
    if model.design.salary_varies:
        raise InputError(
            f"{kind} needs one value of a dollar for everyone, but salary has a random coefficient "
            "or enters other terms. Use a specification in which it enters once."
        )
    return model.design.salary
