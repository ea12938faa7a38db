"""A worker's part of a policy: one market and one draw, before and after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.data.market import Market
from medmatch_dist.match.simulation.shards import Shocks, simulate
from medmatch_dist.match.simulation.utilities import human_capital, match_utility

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
MEANS = np.array(["quality" in name for _, name in OUTCOMES])


class Intervention(NamedTuple):
    """A policy in one market.

    Attributes:
        targets: (draws, programs), where it applies.
        values: (terms, programs), the programs' factors of utility without it.
        scenarios: The subsidy in dollars, those factors with it, and the seats added.
    """

    targets: Flags
    values: Floats
    scenarios: list[tuple[float, Floats, int]]
    seat_cost: float
    partial: bool


def outcomes(
    market: Market, point: Floats, shocks: Shocks, draw: int, policy: Intervention
) -> Floats:
    """(scenarios, `OUTCOMES`), with welfare in units of utility."""
    targets, market = policy.targets[draw], replace(market, program_values=policy.values)
    ability = human_capital(market, point, shocks)

    def there(match: Ints) -> Flags:
        return (match >= 0) & targets[match]

    def quality(match: Ints) -> float:
        return wilcoxon(ability[there(match)], ability[(match >= 0) & ~there(match)])

    def changed(where: Flags, values: Floats, seats: int) -> Market:
        capacity = np.maximum(market.capacity + seats * where, 0)
        return replace(
            market, capacity=capacity, program_values=np.where(where, values, policy.values)
        )

    before = simulate(market, point, shocks)[0]
    welfare = match_utility(market, point, shocks, before)
    matches, standing = there(before).sum(), quality(before)
    baseline = [targets.sum(), market.capacity[targets].sum(), there(market.observed).sum()]
    rows = []
    for subsidy, values, seats in policy.scenarios:
        new = changed(targets, values, seats)
        after = simulate(new, point, shocks)[0]
        added_seats = (new.capacity - market.capacity).sum()
        general = [
            added_seats,
            there(after).sum() - matches,
            quality(after) - standing,
            (after < 0).sum() - (before < 0).sum(),
            np.nansum(match_utility(new, point, shocks, after) - welfare),
            subsidy * there(after).sum() + policy.seat_cost * added_seats,
        ]
        partial = [np.nan] * 3
        if policy.partial:
            # Each program expects the residents that it would get if it alone changed.
            claims = np.zeros(market.residents, dtype=np.int64)
            for program in np.flatnonzero(targets):
                alone = changed(np.arange(market.programs) == program, values, seats)
                claims += simulate(alone, point, shocks)[0] == program
            claimed = np.repeat(ability, claims)
            partial = [
                claims.sum() - matches,
                wilcoxon(claimed, ability[(claims == 0) & (before >= 0)]) - standing,
                wilcoxon(claimed, ability[there(after)]),
            ]
        rows.append([*baseline, matches, standing, *general, *partial])
    return np.array(rows, dtype=float)


def wilcoxon(first: Floats, second: Floats) -> float:
    """The chance that one of `first` exceeds one of `second`, with ties as half. NaN if empty."""
    if not (len(first) and len(second)):
        return np.nan
    ordered = np.sort(second)
    beaten = np.searchsorted(ordered, first, "left") + np.searchsorted(ordered, first, "right")
    return float(beaten.mean() / (2 * len(second)))
