"""What all analyses share: their common keys, and the form of what they find."""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

import pandas as pd
from pydantic import Field

from medmatch_dist.errors import InputError
from medmatch_dist.match.analyses.bench import Bench
from medmatch_dist.match.market import Market
from medmatch_dist.match.model import Model
from medmatch_dist.match.sample import Roster, market_names
from medmatch_dist.match.spec import Finite, MarketNames
from medmatch_dist.settings import Entry


class Caption(NamedTuple):
    """What a table shows. The report folds a `detail` away."""

    text: str
    detail: bool = False


@dataclass(eq=False)
class Findings:
    """Tables by the suffix of their name. A figure names one of them, and the columns to draw."""

    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    figures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Simulation(NamedTuple):
    """Work that waits for parameters and workers, with any markets that it adds to the model's."""

    run: Callable[[Bench], Findings]
    markets: Mapping[str, Market] = {}


class Analysis(Entry):
    """One ``[[analysis]]`` of a job.

    Attributes:
        name: Starts the name of each of its tables.
        captions: For every table that it can give, by suffix.
    """

    section = "analysis"
    title: ClassVar[str]
    captions: ClassVar[dict[str, Caption]]

    name: Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]{0,39}$")] | None = None

    @abstractmethod
    def plan(self, model: Model) -> Findings | Simulation:
        """Check all input now, before any search. What needs no parameters is done at once."""


class OnMarkets(Analysis):
    """One that reads the listed `markets`, or else all those of the estimation."""

    markets: MarketNames = ()

    def chosen(self, model: Model) -> list[Market]:
        design = model.design
        names = market_names(self.markets, list(design.rosters), "analysis.markets")
        every = {market.name: market for market in (*design.markets, *design.held_out)}
        return [every[name] for name in names] or design.markets

    def rosters(self, model: Model) -> list[Roster]:
        return [model.design.rosters[market.name] for market in self.chosen(model)]


class AtParameters(Analysis):
    """One that simulates. Its `parameters` replace those of the run."""

    parameters: dict[str, Finite] = Field(default_factory=dict)
    draws: int = Field(default=100, ge=2)


def dollar_term(model: Model, kind: str) -> int:
    """The salary's place among the utility terms, where a dollar is worth the same to everyone."""
    if model.design.salary is None:
        raise InputError(f"{kind} is in dollars, so it needs spec.salary and spec.salary_unit.")
    if model.design.salary_varies:
        raise InputError(
            f"{kind} needs one value of a dollar for everyone, but salary has a random coefficient "
            "or enters other terms. Use a specification in which it enters once."
        )
    return model.design.salary
