"""How many people determine a coefficient or a point of a curve, which `min_cell` must know.

These are not sums over groups of people, as the figures of `people.py` are. The counts are saved
with every result, and `report/disclosure` decides later what to hide.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.workflow.term_names import factors


class SmallCells(NamedTuple):
    """Columns of a table that count people in a way that does not add up.

    Attributes:
        counts: The columns. A row is hidden if any of them is above 0 and below `min_cell`.
        smooth: Whether the rows are the grid of a density or a smoothed curve, and the counts are
            of the people near each point. A point with too few, or none, is then left out whole:
            the tail of a kernel, or the end of a grid, shows where the last person lies.
    """

    counts: tuple[str, ...] = ()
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
