"""Formulas that the data cannot estimate, refused before the search."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.access.data.market import Market, Regressor
from medmatch_dist.access.likelihood.log_likelihood import Counts
from medmatch_dist.access.likelihood.terms import Terms
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import InputError, Problems
from medmatch_dist.stats.dependence import dependent_columns, refuse_dependence, root

KEYS = "spec.patient_utility", "spec.physician_utility"
_COLLINEAR = 1e-6  # of a term's length, as far as sums of products can tell


def checked_metric(markets: Sequence[Market], levels: Sequence[Sequence[Regressor]]) -> Floats:
    """The mean square change in utilities, over matches, as a quadratic form in the parameters.

    `levels` holds, for each side, every level of its categories.
    """
    sides = markets[0].regressors
    both, cut = [*sides[0], *sides[1]], len(sides[0])
    everywhere, matched = np.zeros((2, len(both), len(both)))
    for market in markets:
        terms = Terms(market, both)
        everywhere += terms.products(1.0 * market.available)
        matched += terms.products(market.matches)
    length = np.sqrt(np.diag(everywhere)) + (np.diag(everywhere) == 0)
    columns = root(everywhere / np.outer(length, length)) * (np.diag(everywhere) > 0)
    parts = slice(0, cut), slice(cut, None)
    with Problems() as problems:
        for side, (key, part) in enumerate(zip(KEYS, parts, strict=True)):
            with problems.noted():
                refuse_dependence(columns[:, part], [r.name for r in sides[side]], key, _COLLINEAR)
                _check_outcomes(markets, side, [*sides[side], *levels[side]])
    rank = len(both) - len(dependent_columns(columns, _COLLINEAR))
    if rank == cut == len(both) - cut:
        raise InputError(
            "The two formulas span the same terms, so nothing tells whose preferences shape a "
            "match. Give a term that only one side cares about, such as travel time for patients."
        )
    pairs = sum(market.available.sum() for market in markets)
    total = sum(market.matches.sum() for market in markets)
    mixed = matched / total + 1e-3 * everywhere / pairs
    return block_diag(*(mixed[part, part] for part in parts))


def _check_outcomes(markets: Sequence[Market], side: int, regressors: list[Regressor]) -> None:
    """A term of one sign has no finite coefficient if one outcome is all that it ever sees."""
    squared = [Regressor(r.name, tuple((np.abs, f) for f in r.factors)) for r in regressors]
    sums = np.zeros((4, len(regressors)))
    for market in markets:
        terms, sizes, counts = Terms(market, regressors), Terms(market, squared), Counts.of(market)
        outside = counts.unfilled if side else counts.unmatched[:, None]
        is_open = outside > 1e-9 * (market.capacity if side else market.patients[:, None])
        weights = market.available, market.matches, market.available & is_open
        sums[0] += terms.by_type(1.0 * market.available).sum(axis=0)
        sums[1:] += [sizes.by_type(1.0 * each).sum(axis=0) for each in weights]
    signed, size, matches, outside = sums
    lacks = ("every type that it covers has nobody unmatched", "every panel that it covers is full")
    with Problems() as problems:
        for k in np.flatnonzero((size > 0) & (np.abs(signed) > (1 - 1e-9) * size)):
            if not (matches[k] and outside[k]):
                fact = lacks[side] if matches[k] else "no pair that it covers has a match"
                problems.add(
                    InputError(
                        f"{KEYS[side]}: {regressors[k].name} has no finite estimate, as {fact}. "
                        "Check the counts and capacities, merge categories, or remove the term."
                    )
                )
