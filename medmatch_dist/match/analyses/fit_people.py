"""The residents behind the rows of the analysis `fit`, which `min_cell` needs."""

from collections.abc import Sequence

import numpy as np

from medmatch_dist.arrays import Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.people import Residents
from medmatch_dist.workflow.analysis import Findings
from medmatch_dist.workflow.people import RowGroups, members_by_code


def add_people(
    found: Findings, label: str, design: Design, markets: Sequence[Market], bin_of: Sequence[Ints]
) -> None:
    """Say who is behind one sample's rows. `bin_of` has the bins of each market's residents."""
    tables = found.tables
    residents = Residents(design, markets)
    rows = {name: np.flatnonzero(table["sample"] == label) for name, table in tables.items()}
    bins = [
        own[members]
        for own, codes in zip(residents.by_market, bin_of, strict=True)
        for members in members_by_code(codes)
        if len(members)
    ]
    matched = list(map(residents.matched, bins))
    people = {
        name: RowGroups(residents.people, bins, matched, rows[name])
        for name in ("bins", "unmatched")
        if len(rows.get(name, ()))
    }
    names = tables["moments"]["name"].iloc[rows["moments"]]
    people["moments"] = residents.behind_moments(names, rows["moments"])
    if "pairs" in tables:
        groups, parts = [], []
        for market, own in zip(markets, residents.by_market, strict=True):
            placed = np.flatnonzero(market.observed >= 0)
            for term in market.layout.pair_terms:
                values = market.term_value(term, placed, market.observed[placed])
                groups.append(own[placed])
                parts.append(own[placed[values == 1]] if np.isin(values, (0, 1)).all() else None)
        people["pairs"] = RowGroups(residents.people, groups, parts, rows["pairs"])
    for name, behind in people.items():
        found.add_people(name, behind)
