"""What a model or an analysis records, so that a report can hide figures that rest on few people.

The report is made from ``result.json`` alone, and `min_cell` can change after a run. So the counts
are saved with every result, and `report/disclosure.py` decides later what to hide.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.workflow.term_names import factors


class SmallCells(NamedTuple):
    """How many people each row of a table rests on.

    A row is blank if any of its counts is above 0 and below `min_cell`. Some names of columns, such
    as ``residents`` and ``patients``, are taken as counts in every table and need not be listed.

    Attributes:
        counts: The columns that count people.
        keep: Columns of numbers that only label a row, such as a year, and so are never blank.
        adds_up: Whether the rows add up to a total that is shown, so that a lone blank row could be
            worked out. The next smallest is then blank too.
        within: The columns within whose groups the rows add up, such as the market.
        smooth: Whether the rows are the grid of a density or a smoothed curve, and the counts are
            of the people near each point. A point with too few, or none, is then left out whole:
            the tail of a kernel, or the end of a grid, shows where the last person lies.
    """

    counts: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    adds_up: bool = False
    within: tuple[str, ...] = ()
    smooth: bool = False


def people_by_term(columns: Mapping[str, Floats], people: Floats | None = None) -> dict[str, float]:
    """Count the people who determine the coefficient of each column of a design.

    They are those whose value is not the column's most common one: the members of a category, or
    the rarer side of an indicator. The coefficient of ``C(degree)[T.do]`` is a difference from the
    reference level, so it rests on that level's people too, as does an intercept.

    Args:
        columns: The values of each column, by its name without a part such as ``utility:``.
        people: How many people each row stands for. By default it is one.
    """
    if not columns:
        return {}
    weights = np.ones(len(next(iter(columns.values())))) if people is None else people
    counts = {}
    for name, values in columns.items():
        known = ~np.isnan(values)
        sizes = np.bincount(np.unique(values[known], return_inverse=True)[1], weights[known])
        counts[name] = float(sizes.sum() - sizes.max() if len(sizes) > 1 else sizes.sum())
    for names, members in _comparison_groups(columns):
        if (count := float(weights[members].sum())) > 0:
            counts |= {name: min(counts[name], count) for name in names if name in counts}
    return counts


def _comparison_groups(columns: Mapping[str, Floats]) -> Iterator[tuple[list[str], Flags]]:
    """Yield the groups of rows that have no column of their own, each with the terms that need it.

    They are a category's reference level, and the other three cells of two crossed indicators.
    """
    contrasts: defaultdict[str, list[str]] = defaultdict(list)
    for name, values in columns.items():
        parts = factors(name)
        if len(parts) == 1 and "[T." in name:
            contrasts[name.partition("[T.")[0]].append(name)
        elif len(parts) == 2 and np.isin(values, (0, 1)).all():
            alone = [p for p in parts if p in columns and np.isin(columns[p], (0, 1)).all()]
            yield from (([name, p], (columns[p] == 1) & (values == 0)) for p in alone)
            if len(alone) == 2:
                yield [name, *alone, "Intercept"], columns[alone[0]] + columns[alone[1]] == 0
    for names in contrasts.values():
        yield [*names, "Intercept"], np.all([columns[name] == 0 for name in names], axis=0)


def fewest_people(*counts: Mapping[str, float]) -> dict[str, float]:
    """Merge counts by term. A term that several have gets the smallest that is above 0."""
    merged: dict[str, float] = {}
    for each in counts:
        for term, count in each.items():
            if count > 0:
                merged[term] = min(float(count), merged.get(term, np.inf))
    return merged
