"""Who gets care, in an equilibrium or without waiting (section 8.1)."""

import numpy as np

from medmatch_dist.access.data.market import Market, reads
from medmatch_dist.access.likelihood.terms import Sides, Terms
from medmatch_dist.access.model import Model
from medmatch_dist.access.solver.equilibrium import matches, solve
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.pool import Cache


def _care(market: Market, odds: Floats) -> Floats:
    """(2, types): patients with a physician, and their surplus, from each type's odds of one."""
    return market.patients * np.array([odds / (1 + odds), np.log1p(odds)])


def care_at_odds(market: Market, patient_odds: Floats, physician_odds: Floats) -> Floats:
    unmatched = solve(patient_odds, physician_odds, market.patients, market.capacity)
    matched = matches(patient_odds, physician_odds, unmatched).sum(axis=1)
    return _care(market, matched / unmatched.patients)


def care_in_equilibrium(market: Market, point: Floats, cache: Cache | None = None) -> Floats:
    """Give a `cache` only with the market as the workers hold it."""
    return care_at_odds(market, *Sides.of(market, cache).odds(point))


def care_without_waiting(market: Market, point: Floats) -> Floats:
    terms = Terms(market, market.regressors[0])
    for name in terms.undefined:
        raise InputError(f"The term {name} has no finite value under full access. Change it.")
    return _care(market, terms.odds(terms.utility(point[: terms.count])).sum(axis=1))


def check_movable(model: Model, markets: list[Market], what: str) -> None:
    """A physician can be put in any location only if all that she depends on is known there."""
    market = markets[0]
    if market.linked is None:
        raise InputError(f"{what} puts physicians in new places, so it needs data.distances.")
    if own := [
        v.column for v in reads([*market.regressors[0], *market.regressors[1]]) if v.role == "pair"
    ]:
        raise InputError(
            f"{what} makes new pairs, which have no {listing(own)}. Give it in data.distances, or "
            "as an expression of the patients' and physicians' columns."
        )
    for market in markets:
        assert market.linked is not None
        if (market.available != market.linked[np.ix_(market.home, market.office)]).any():
            raise InputError(
                f"{what} needs the distances alone to say which pairs are available, but the pairs "
                f"table rules out some in market {market.name!r}. Remove those marks."
            )
        for variable, values in market.local.items():
            if variable.role == "physician" and np.isnan(values).any():
                raise InputError(
                    f"{what} needs {variable.column!r} in every location. Add that column to the "
                    "patients' table."
                )
