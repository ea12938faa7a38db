"""Checks, before the search, that the data can estimate both formulas."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from medmatch_dist.access.data.market import Market, Regressor
from medmatch_dist.access.likelihood.log_likelihood import Counts
from medmatch_dist.access.likelihood.terms import Terms
from medmatch_dist.arrays import Floats
from medmatch_dist.errors import ErrorCollector, InputError
from medmatch_dist.stats.dependence import dependent_columns, refuse_dependence
from medmatch_dist.stats.normal import root

FORMULA_KEYS = "spec.patient_utility", "spec.physician_utility"
_COLLINEAR = 1e-6  # relative to a term's length; sums of products resolve no less


def utility_metric(markets: Sequence[Market], levels: Sequence[Sequence[Regressor]]) -> Floats:
    """The matrix M for which d'Md is the mean square change in the utilities of matches.

    Here d is a change in the parameters. The search uses M to scale its steps. It is built from the
    terms' cross products, which also show whether the formulas can be estimated, so formulas that
    cannot are refused here.

    `levels` holds, for each side, an indicator of every level of its categories.
    """
    sides = markets[0].regressors
    regressors, patient_terms = [*sides[0], *sides[1]], len(sides[0])
    everywhere, matched = np.zeros((2, len(regressors), len(regressors)))
    for market in markets:
        terms = Terms(market, regressors)
        present = np.ix_(terms.present, terms.present)
        everywhere[present] += terms.present_products(1.0 * market.available)
        matched[present] += terms.present_products(market.matches)
    length = np.sqrt(np.diag(everywhere)) + (np.diag(everywhere) == 0)
    columns = root(everywhere / np.outer(length, length)) * (np.diag(everywhere) > 0)
    parts = slice(0, patient_terms), slice(patient_terms, None)
    with ErrorCollector() as problems:
        for side, (key, part) in enumerate(zip(FORMULA_KEYS, parts, strict=True)):
            with problems.noted():
                refuse_dependence(columns[:, part], [r.name for r in sides[side]], key, _COLLINEAR)
                _refuse_separation(markets, side, [*sides[side], *levels[side]])
    rank = len(regressors) - len(dependent_columns(columns, _COLLINEAR))
    if rank == patient_terms == len(regressors) - patient_terms:
        raise InputError(
            "The two formulas span the same terms, so nothing tells whose preferences shape a "
            "match. Give a term that only one side cares about, such as travel time for patients."
        )
    pairs = sum(market.available.sum() for market in markets)
    total = sum(market.matches.sum() for market in markets)
    # A little weight on all available pairs keeps the matrix positive definite.
    blend = matched / total + 1e-3 * everywhere / pairs
    return block_diag(*(blend[part, part] for part in parts))


def _refuse_separation(markets: Sequence[Market], side: int, regressors: list[Regressor]) -> None:
    """Refuse a term whose coefficient would be infinite. `side` is 0 for patients' utility.

    That is so if the term never changes sign, and the pairs in which it is not 0 have no match, or
    nobody of that side left unmatched.
    """
    sums = np.zeros((4, len(regressors)))
    for market in markets:
        terms, counts = Terms(market, regressors), Counts.of(market)
        absolute = terms.absolute()
        outside = counts.unfilled if side else counts.unmatched[:, None]
        is_open = outside > 1e-9 * (market.capacity if side else market.patients[:, None])
        weights = market.available, market.matches, market.available & is_open
        sums[0] += terms.totals(1.0 * market.available)
        sums[1:] += [absolute.totals(1.0 * each) for each in weights]
    signed, size, matches, outside = sums
    lacks = ("every type that it covers has nobody unmatched", "every panel that it covers is full")
    with ErrorCollector() as problems:
        for k in np.flatnonzero((size > 0) & (np.abs(signed) > (1 - 1e-9) * size)):
            if not (matches[k] and outside[k]):
                fact = lacks[side] if matches[k] else "no pair that it covers has a match"
                problems.add(
                    InputError(
                        f"{FORMULA_KEYS[side]}: {regressors[k].name} has no finite estimate, as "
                        f"{fact}. Check the counts and capacities, merge categories, or remove "
                        "the term."
                    )
                )
