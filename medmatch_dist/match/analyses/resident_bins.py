"""The bins of residents, by their observed human capital, in which Figure 2 compares matches."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats, Ints, Labels
from medmatch_dist.data.table import in_order
from medmatch_dist.match.data.rows import Rows


class Residents(NamedTuple):
    """One market's residents, before they are binned.

    Attributes:
        human_capital: Each one's observed human capital, which is called her index below.
        category: Each one's position in a list of categories, such as degrees.
    """

    human_capital: Floats
    category: Ints


def categories(residents: Rows, by: Sequence[str]) -> tuple[list[str], Ints]:
    """Return names such as "degree md", in order, and each resident's position among them.

    Without columns to go `by`, everyone is in one category that has no name.
    """
    if not by:
        return [""], np.zeros(len(residents), dtype=np.int64)
    columns: list[Labels] = []
    for name in by:
        table, column = residents.column(name, "analysis.by")
        columns.append(table.labels(column))
    labels = list(zip(*columns, strict=True))
    positions = {values: k for k, values in enumerate(in_order(set(labels)))}
    names = [", ".join(map(" ".join, zip(by, values, strict=True))) for values in positions]
    return names, np.array([positions[values] for values in labels])


def pooled_indexes(markets: Sequence[Residents], names: Sequence[str]) -> dict[str, Floats]:
    """Return the indexes of each category's residents in all these markets, by its name."""
    index, category = (np.concatenate(part) for part in zip(*markets, strict=True))
    return {name: index[category == k] for k, name in enumerate(names)}


def quantile_bins(
    market: Residents, names: Sequence[str], count: int, pooled: Mapping[str, Floats]
) -> Ints:
    """Return each resident's bin, numbered from 0 with `count` bins for each category in turn.

    The quantiles are those of her category in `pooled` or, if that lacks it, in her own market.
    Equal values share a bin, so some bins may be empty.
    """
    bins = np.zeros(len(market.category), dtype=np.int64)
    for k in np.unique(market.category):
        own = market.human_capital[market.category == k]
        reference = np.sort(pooled.get(names[k], own))
        ranks = (np.searchsorted(reference, own) + np.searchsorted(reference, own, "right")) / 2
        within = np.minimum((ranks * count / len(reference)).astype(np.int64), count - 1)
        bins[market.category == k] = k * count + within
    return bins
