"""How many people determine each coefficient, so that a report can hide the rare ones."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from medmatch_dist.access.data.market import Expression, Market, variables_of
from medmatch_dist.access.data.sample import Role, Sample
from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.workflow.small_cells import fewest_people, people_by_term


def people_behind_terms(sample: Sample, markets: Sequence[Market]) -> dict[str, float]:
    """For each term of the utilities, the fewest of three counts.

    They are the patients and the physicians who determine its factors, and the observed matches in
    which it is not 0. An array of all pairs by all terms would be too large to count over.
    """
    ids = sample.physician_ids[sample.physician_rows_of([market.name for market in markets])]
    patients = np.concatenate([market.patients for market in markets])
    in_matches: Counter[str] = Counter()
    for market in markets:
        for name, factors in _terms(market).items():
            is_nonzero = market.matches > 0
            for factor in factors:
                is_nonzero = is_nonzero & (market.evaluate(factor) != 0)
            in_matches[name] += market.matches[is_nonzero].sum()
    return fewest_people(
        people_by_term(_one_sides_factors(markets, "patient"), patients),
        physicians_by_term(_one_sides_factors(markets, "physician"), ids),
        in_matches,
    )


def physicians_by_term(columns: Mapping[str, Floats], ids: Ints | Labels) -> dict[str, float]:
    """`people_by_term` over physician-years, where all the years of a physician count as one."""
    _, physician, years = np.unique(ids, return_inverse=True, return_counts=True)
    return people_by_term(columns, 1 / years[physician])


def _terms(market: Market) -> dict[str, tuple[Expression, ...]]:
    return {term.name: term.factors for side in market.regressors for term in side}


def _one_sides_factors(markets: Sequence[Market], role: Role) -> dict[str, Floats]:
    """For each term, the product of its factors that read only this side's table, if it has any."""
    columns: dict[str, Floats] = {}
    for name, factors in _terms(markets[0]).items():
        own = [f for f in factors if {key.role for key in variables_of(f)} == {role}]
        if own or not factors:
            parts = [np.ones(len(m.patients if role == "patient" else m.capacity)) for m in markets]
            for part, market in zip(parts, markets, strict=True):
                for factor in own:
                    part *= market.evaluate(factor).ravel()
            columns[name] = np.concatenate(parts)
    return columns
