"""Assignment rules, which say who gets which seat. `AssignmentRule` lists what each must do."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints, seats_taken
from medmatch_dist.match.model.assignment.by_rows import match_by_rows
from medmatch_dist.match.model.assignment.kernel import assign, random_loadings, utility_parts
from medmatch_dist.match.model.assignment.large_kernel import assign_large
from medmatch_dist.match.model.assignment.ranking_kernel import rank_residents
from medmatch_dist.match.model.assignment.tiling import groups_by_key, is_large, similar_together
from medmatch_dist.match.model.market import AssignmentRule, Market
from medmatch_dist.match.model.parameters import Parameters
from medmatch_dist.match.model.unobservables import Unobserved


class SerialDictatorship(AssignmentRule):
    """All programs rank residents alike, so each in turn takes her favourite that has a seat."""

    @abstractmethod
    def ranking(self, market: Market, parameters: Parameters, unobserved: Unobserved) -> Ints:
        """Return (draws, residents), uint32: their indices in the order in which they choose."""

    def assign(self, market: Market, parameters: Parameters, unobserved: Unobserved) -> Ints:
        ranking = self.ranking(market, parameters, unobserved)
        xi = market.layout.unobservables.quality.utility(parameters, unobserved.quality)
        terms = market.layout.random_terms
        loading = random_loadings(parameters.taste_sd, terms, market.resident_values)
        match = match_by_rows if _needs_rows(market, parameters) else _match_by_cells
        return match(market, parameters, unobserved, ranking, np.asarray(xi, np.float32), loading)

    def seconds(self, market: Market) -> float:
        # A resident takes some nanoseconds in any case, and more for each program that she reads.
        if _needs_rows(market, market.layout.split(np.ones(len(market.layout.blocks.names)))):
            each = 60 + 0.4 * market.programs
        else:
            each = 250 if is_large(market) else 50 + 0.1 * market.programs
        # Even the smallest market takes microseconds, and each term adds a little for each program.
        return (8000 + market.residents * each + 0.2 * market.program_values.size) * 1e-9


class EstimatedOrder(SerialDictatorship):
    """The paper's rule: residents choose in the order of their human capital."""

    def ranking(self, market: Market, parameters: Parameters, unobserved: Unobserved) -> Ints:
        x, ability = market.human_capital, market.layout.unobservables.ability
        sigma = ability.spread(parameters, market.group)
        return rank_residents(x, parameters.human_capital, sigma, unobserved.ability)

    def ranked_on(self, market: Market) -> Floats:
        return market.human_capital

    def human_capital(self, market: Market, parameters: Parameters, epsilon: Floats) -> Floats:
        sigma = market.layout.unobservables.ability.spread(parameters, market.group)
        observed = np.sum(parameters.human_capital[:, None] * market.human_capital, axis=0)
        return observed + sigma * epsilon

    def take(self, residents: Ints, programs: Ints) -> Self:
        return self


class Openings(NamedTuple):
    """Which programs were open to whom. A resident's *turn* is her place in the order, from 0.

    Attributes:
        order: (residents,), the index of the resident who has each turn.
        last_turns: (programs,), the last turn at which each had a seat, or -1 if it never had one.
    """

    market: Market
    order: Ints
    last_turns: Ints

    def closed(self, turns: Ints, programs: Ints) -> Flags:
        """Return (turns, programs): true where it was full by then, or not available to her."""
        is_full = turns[:, None] > self.last_turns[programs]
        return is_full | ~self.market.is_available(self.order[turns, None], programs)


@dataclass(frozen=True, eq=False)
class ObservedOrder(SerialDictatorship):
    """Residents choose in a known `order`. A score that falls along it is their human capital."""

    order: Ints

    def ranking(self, market: Market, parameters: Parameters, unobserved: Unobserved) -> Ints:
        return np.tile(self.order.astype(np.uint32), (len(unobserved.quality), 1))

    def ranked_on(self, market: Market) -> Floats:
        return market.resident_traits.T[:1]  # the score is the first trait

    def human_capital(self, market: Market, parameters: Parameters, epsilon: Floats) -> Floats:
        return market.index

    def take(self, residents: Ints, programs: Ints) -> Self:
        return replace(self, order=np.argsort(np.argsort(self.order)[residents], kind="stable"))

    def openings(self, market: Market) -> Openings:
        """Return which programs were open to whom in the market's observed match."""
        chosen = market.observed[self.order]
        turns, last = np.flatnonzero(chosen >= 0), np.full(market.programs, -1)
        np.maximum.at(last, chosen[turns], turns)
        has_spare_seat = seats_taken(chosen, market.programs) < market.capacity
        return Openings(market, self.order, np.where(has_spare_seat, market.residents - 1, last))


def observed_order(market: Market) -> ObservedOrder:
    """Return the rule of a market in which the order of choice is known to be observed."""
    assert isinstance(market.rule, ObservedOrder)
    return market.rule


def _needs_rows(market: Market, parameters: Parameters) -> bool:
    """Return whether utility goes beyond the paper's, which has faster kernels of its own."""
    return bool(
        market.pairs or market.available or market.outside or any(parameters.idiosyncratic_sd)
    )


def _match_by_cells(
    market: Market,
    parameters: Parameters,
    unobserved: Unobserved,
    ranking: Ints,
    xi: Floats,
    loading: Floats,
) -> Ints:
    """Return what `match_by_rows` does, for the paper's utility."""
    layout, eta = market.layout, unobserved.coefficients
    common, means = utility_parts(
        parameters.utility,
        layout.is_common,
        layout.channel,
        market.resident_values,
        market.program_values,
        market.key_rows,
        sum(map(len, layout.counts)),
    )
    tastes = means, layout.channel[layout.random_terms], loading
    programs = market.capacity, common, xi, market.program_rows
    if is_large(market):
        arrangement = similar_together(market, *tastes), groups_by_key(market)
        return assign_large(ranking, *programs, arrangement, *tastes, eta, *layout.counts)
    return assign(ranking, *programs, market.cells, *tastes, eta, *layout.counts)
