"""The part of a policy analysis that runs on a worker: one market and draw, before and after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints, seats_taken
from medmatch_dist.match.model.market import Market, PairValues
from medmatch_dist.match.model.shards import simulate
from medmatch_dist.match.model.unobservables import Unobserved
from medmatch_dist.match.model.utilities import human_capital, match_utility

# The equilibrium and the statistic of each column that `outcomes` returns.
OUTCOMES = [
    ("baseline", "programs"),
    ("baseline", "seats"),
    ("baseline", "observed matches"),
    ("baseline", "matches"),
    ("baseline", "quality"),
    ("general", "change in seats"),
    ("general", "change in matches"),
    ("general", "change in quality"),
    ("general", "change in unmatched"),
    ("general", "change in welfare"),
    ("general", "left out of welfare"),
    ("general", "cost"),
    ("partial", "change in matches"),
    ("partial", "change in quality"),
    ("partial", "quality against general"),
]
IS_PROBABILITY = np.array(["quality" in name for _, name in OUTCOMES])


class Scenario(NamedTuple):
    """One subsidy with one change in seats.

    Attributes:
        subsidy: In dollars.
        seats: The number added to each program.
        values: (terms, programs), the program factors of utility with the subsidy.
        pairs: The pair covariates that read the salary, by their term's index. Each lists every
            program twice: first all without the subsidy, and then all with it.
    """

    subsidy: float
    seats: int
    values: Floats
    pairs: dict[int, PairValues]

    def applied(self, market: Market, where: Flags) -> Market:
        """Return the market after the programs of `where` have changed."""
        capacity = np.maximum(market.capacity + self.seats * where, 0)
        changed = market.with_programs(
            capacity, np.where(where, self.values, market.program_values)
        )
        if not self.pairs:
            return changed
        versions = np.arange(market.programs) + market.programs * where
        pairs = {
            term: both._replace(program_location=both.program_location[versions])
            for term, both in self.pairs.items()
        }
        return replace(changed, pairs={**market.pairs, **pairs})


class Intervention(NamedTuple):
    """A policy as it applies to one market.

    Attributes:
        targets: (draws, programs), whether it applies to the program in that draw.
        values: (terms, programs), the program factors of utility without the policy.
        scenarios: The changes to simulate.
        seat_cost: The dollars that each added seat costs.
        partial: Whether to compute the partial equilibrium too.
        by_program: Whether to return each program's matches too, for a map.
    """

    targets: Flags
    values: Floats
    scenarios: list[Scenario]
    seat_cost: float
    partial: bool
    by_program: bool = False


def outcomes(
    market: Market, point: Floats, unobserved: Unobserved, draw: int, policy: Intervention
) -> Floats:
    """Match the market without the policy and under each scenario, with the same unobservables.

    Returns:
        (scenarios, `OUTCOMES`), with welfare in units of utility. With `by_program`, each row goes
        on with every program's matches without the policy, and then with the change in them.
    """
    targets, market = policy.targets[draw], market.with_programs(market.capacity, policy.values)
    ability = human_capital(market, point, unobserved)

    def at_target(match: Ints) -> Flags:
        return (match >= 0) & targets[match]

    def quality(match: Ints) -> float:
        return wilcoxon(ability[at_target(match)], ability[(match >= 0) & ~at_target(match)])

    def by_program(match: Ints) -> Ints:
        return seats_taken(match, market.programs)

    before = simulate(market, point, unobserved)[0]
    utility_before = match_utility(market, point, unobserved, before)
    matches_before, quality_before = at_target(before).sum(), quality(before)
    baseline = [targets.sum(), market.capacity[targets].sum(), at_target(market.observed).sum()]
    # With restricted choices, some can lose a place and others gain one while the total stays.
    counts_left_out = market.available is not None and market.outside is None
    rows = []
    for scenario in policy.scenarios:
        new = scenario.applied(market, targets)
        after = simulate(new, point, unobserved)[0]
        added_seats = (new.capacity - market.capacity).sum()
        general = [
            added_seats,
            at_target(after).sum() - matches_before,
            quality(after) - quality_before,
            (after < 0).sum() - (before < 0).sum(),
            np.nansum(match_utility(new, point, unobserved, after) - utility_before),
            np.sum((after < 0) != (before < 0)) if counts_left_out else np.nan,
            scenario.subsidy * at_target(after).sum() + policy.seat_cost * added_seats,
        ]
        partial = [np.nan] * 3
        if policy.partial:
            # Each program changes alone, and the residents that each then gets are pooled. One
            # resident can therefore count more than once.
            times_matched = np.zeros(market.residents, dtype=np.int64)
            for program in np.flatnonzero(targets):
                alone = scenario.applied(market, np.arange(market.programs) == program)
                times_matched += simulate(alone, point, unobserved)[0] == program
            pooled_ability = np.repeat(ability, times_matched)
            elsewhere = (times_matched == 0) & (before >= 0)
            partial = [
                times_matched.sum() - matches_before,
                wilcoxon(pooled_ability, ability[elsewhere]) - quality_before,
                wilcoxon(pooled_ability, ability[at_target(after)]),
            ]
        rows.append([*baseline, matches_before, quality_before, *general, *partial])
        if policy.by_program:
            rows[-1] += [*by_program(before), *(by_program(after) - by_program(before))]
    return np.array(rows, dtype=float)


def wilcoxon(first: Floats, second: Floats) -> float:
    """Return the chance that a value of `first` exceeds one of `second`, with ties as half.

    It is NaN if either is empty.
    """
    if not (len(first) and len(second)):
        return np.nan
    ordered = np.sort(second)
    beaten = np.searchsorted(ordered, first, "left") + np.searchsorted(ordered, first, "right")
    return float(beaten.mean() / (2 * len(second)))
