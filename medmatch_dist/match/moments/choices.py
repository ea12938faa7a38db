"""Which of the moments in `choices_kernel.py` a model uses, and a market's arrays for them."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.model.layout import Layout
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.moments.choices_kernel import MARKET_MOMENTS, TERM_MOMENTS, choice_sums


class ChoiceMoment(NamedTuple):
    """A moment's name, its natural size, and whether a model of this shape is estimated on it."""

    name: str
    size: float
    is_used: bool


@lru_cache(maxsize=16)  # it is asked after every simulated match
def has_choice_moments(layout: Layout) -> bool:
    """Return whether the kernels compute them. They do not for the paper's own model."""
    return len(layout.pair_terms) > 0 or any(b in layout.blocks for b in MARKET_MOMENTS.values())


def choice_moments(design: Design) -> Iterator[ChoiceMoment]:
    """Yield them in the kernel's order."""
    layout, for_tastes = design.layout, "idiosyncratic_sd" in design.layout.blocks
    for name, block in MARKET_MOMENTS.items():
        yield ChoiceMoment(name, 1.0, block in layout.blocks)
    for term in layout.located_terms.tolist():
        size = np.sqrt(np.mean([_mean_square(market, term) for market in design.markets]))
        # The paper's moments already have the mean of a same() term.
        is_pair = term in layout.pair_terms
        is_random_pair = is_pair and term in layout.random_terms
        used = [is_pair, is_pair, is_random_pair or for_tastes, *[for_tastes] * 2]
        for name, power, is_used in zip(TERM_MOMENTS, (1, 2, 2, 1, 1), used, strict=True):
            yield ChoiceMoment(name.format(design.utility[term]), size**power, is_used)


def _mean_square(market: Market, term: int) -> float:
    """Return the product of the mean squares of a term's factors."""
    factors = [market.resident_values[term], market.program_values[term]]
    if term in market.pairs:
        factors.append(market.pairs[term].table)
    return float(np.prod([np.mean(factor**2) for factor in factors]))


def total_choice_moments(market: Market, assignments: Ints) -> Floats:
    """Return them all for `assignments`, (draws, residents), summed over residents and draws."""
    if "moment terms" not in market.derived:
        market.derived["moment terms"] = _term_arrays(market)
    arrays = market.derived["moment terms"]
    return choice_sums(assignments, market.capacity, market.index, market.quality, *arrays)


def _term_arrays(market: Market) -> tuple[Any, ...]:
    """Return the arguments of `choice_sums` from `log1p` on."""
    terms = market.layout.located_terms
    starts = np.zeros((len(terms), market.residents), dtype=np.int64)
    columns = np.zeros((len(terms), market.programs), dtype=np.int64)
    tables = [np.ones(1)]  # a term without a pair covariate reads this 1
    for row, term in enumerate(terms.tolist()):
        if pair := market.pairs.get(term):
            width = pair.table.shape[1]
            starts[row] = sum(map(len, tables)) + width * pair.resident_location.astype(np.int64)
            columns[row] = pair.program_location
            tables.append(pair.table.ravel())
    return (
        np.log1p(np.arange(market.residents + 1.0)),
        market.term_centres[terms],
        market.resident_values[terms],
        market.program_values[terms],
        market.resident_keys[terms],
        market.program_keys[terms],
        np.concatenate(tables, dtype=float),
        starts,
        columns,
    )
