"""The part of a policy analysis that runs on a worker: one market and draw, before and after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.simulation.shards import Shocks, simulate
from medmatch_dist.match.simulation.utilities import human_capital, match_utility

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
    ("general", "cost"),
    ("partial", "change in matches"),
    ("partial", "change in quality"),
    ("partial", "quality against general"),
]
IS_PROBABILITY = np.array(["quality" in name for _, name in OUTCOMES])


class Intervention(NamedTuple):
    """A policy as it applies to one market.

    Attributes:
        targets: (draws, programs), whether it applies to the program in that draw.
        values: (terms, programs), the program factors of utility without the policy.
        scenarios: For each, the subsidy in dollars, the factors with it, and the seats added.
        seat_cost: The dollars that each added seat costs.
        partial: Whether to compute the partial equilibrium too.
    """

    targets: Flags
    values: Floats
    scenarios: list[tuple[float, Floats, int]]
    seat_cost: float
    partial: bool


def outcomes(
    market: Market, point: Floats, shocks: Shocks, draw: int, policy: Intervention
) -> Floats:
    """Match the market without the policy and under each scenario, with the same unobservables.

    Returns:
        (scenarios, `OUTCOMES`), with welfare in units of utility.
    """
    targets, market = policy.targets[draw], replace(market, program_values=policy.values)
    ability = human_capital(market, point, shocks)

    def at_target(match: Ints) -> Flags:
        return (match >= 0) & targets[match]

    def quality(match: Ints) -> float:
        return wilcoxon(ability[at_target(match)], ability[(match >= 0) & ~at_target(match)])

    def with_policy(where: Flags, values: Floats, seats: int) -> Market:
        capacity = np.maximum(market.capacity + seats * where, 0)
        return replace(
            market, capacity=capacity, program_values=np.where(where, values, policy.values)
        )

    before = simulate(market, point, shocks)[0]
    utility_before = match_utility(market, point, shocks, before)
    matches_before, quality_before = at_target(before).sum(), quality(before)
    baseline = [targets.sum(), market.capacity[targets].sum(), at_target(market.observed).sum()]
    rows = []
    for subsidy, values, seats in policy.scenarios:
        new = with_policy(targets, values, seats)
        after = simulate(new, point, shocks)[0]
        added_seats = (new.capacity - market.capacity).sum()
        general = [
            added_seats,
            at_target(after).sum() - matches_before,
            quality(after) - quality_before,
            (after < 0).sum() - (before < 0).sum(),
            np.nansum(match_utility(new, point, shocks, after) - utility_before),
            subsidy * at_target(after).sum() + policy.seat_cost * added_seats,
        ]
        partial = [np.nan] * 3
        if policy.partial:
            # Each program changes alone, and the residents that each then gets are pooled. One
            # resident can therefore count more than once.
            times_matched = np.zeros(market.residents, dtype=np.int64)
            for program in np.flatnonzero(targets):
                alone = with_policy(np.arange(market.programs) == program, values, seats)
                times_matched += simulate(alone, point, shocks)[0] == program
            pooled_ability = np.repeat(ability, times_matched)
            elsewhere = (times_matched == 0) & (before >= 0)
            partial = [
                times_matched.sum() - matches_before,
                wilcoxon(pooled_ability, ability[elsewhere]) - quality_before,
                wilcoxon(pooled_ability, ability[at_target(after)]),
            ]
        rows.append([*baseline, matches_before, quality_before, *general, *partial])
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
