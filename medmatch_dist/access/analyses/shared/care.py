"""How much care each patient type gets, in an equilibrium or without waiting (section 8.1).

Care is an array of two rows with a column for each type. The first row is the number of patients
who have a physician, and the second is the type's total surplus.
"""

import numpy as np

from medmatch_dist.access.data.market import Market, variables_read
from medmatch_dist.access.likelihood.terms import Sides, Terms
from medmatch_dist.access.solver.equilibrium import matches, solve
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, listing
from medmatch_dist.runtime.pool import Cache


def _care(market: Market, odds: Floats) -> Floats:
    """Care, from each type's odds of having a physician."""
    return market.patients * np.array([odds / (1 + odds), np.log1p(odds)])


def care_at_odds(market: Market, patient_odds: Floats, physician_odds: Floats) -> Floats:
    """Care in the equilibrium with these exponentials of the two sides' utilities."""
    unmatched = solve(patient_odds, physician_odds, market.patients, market.capacity)
    matched = matches(patient_odds, physician_odds, unmatched).sum(axis=1)
    return _care(market, matched / unmatched.patients)


def care_in_equilibrium(market: Market, point: Floats, cache: Cache | None = None) -> Floats:
    """Care at these parameters. A `cache` goes by name, so give none with an altered market."""
    return care_at_odds(market, *Sides.of(market, cache).odds(point))


def care_without_waiting(market: Market, point: Floats) -> Floats:
    """Care if every physician took all the patients who want her."""
    terms = Terms(market, market.regressors[0])
    if terms.undefined:
        name = terms.undefined[0]
        raise InputError(f"The term {name} has no finite value under full access. Change it.")
    return _care(market, terms.odds(terms.utility(point[: terms.count])).sum(axis=1))


def check_movable(markets: list[Market], what: str) -> None:
    """Refuse an analysis that moves physicians, unless every term is known in every location.

    `what` names the analysis in the message.
    """
    market = markets[0]
    if market.reachable is None:
        raise InputError(f"{what} puts physicians in new places, so it needs data.distances.")
    variables = variables_read([*market.regressors[0], *market.regressors[1]])
    if of_pairs := [variable.column for variable in variables if variable.role == "pair"]:
        raise InputError(
            f"{what} makes new pairs, which have no {listing(of_pairs)}. Give it in "
            "data.distances, or as an expression of the patients' and physicians' columns."
        )
    for market in markets:
        assert market.reachable is not None
        if (market.available != market.reachable[np.ix_(market.home, market.destination)]).any():
            raise InputError(
                f"{what} needs the distances alone to say which pairs are available, but the pairs "
                f"table rules out some in market {market.name!r}. Remove those marks."
            )
        for variable, values in market.location_values.items():
            if variable.role == "physician" and np.isnan(values).any():
                raise InputError(
                    f"{what} needs {variable.column!r} in every location. Add that column to the "
                    "patients' table."
                )
