"""What a model or an analysis records, so that a report can hide figures that rest on few people.

The report is made from ``result.json`` alone, and `min_cell` can change after a run. So the counts
are saved with every result, and `report/disclosure.py` decides later what to hide.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from medmatch_dist.arrays import Floats

_CONTRAST = re.compile(r"\[T\..*?\](?=:|$)")  # the [T.do] of C(degree)[T.do]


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
    counts: dict[str, float] = {}
    contrasts: defaultdict[str, list[str]] = defaultdict(list)
    if not columns:
        return counts
    weights = np.ones(len(next(iter(columns.values())))) if people is None else people
    for name, values in columns.items():
        known = ~np.isnan(values)
        sizes = np.bincount(np.unique(values[known], return_inverse=True)[1], weights[known])
        counts[name] = float(sizes.sum() - sizes.max() if len(sizes) > 1 else sizes.sum())
        if len(_CONTRAST.findall(name)) == 1 and ":" not in _CONTRAST.sub("", name):
            contrasts[_CONTRAST.sub("", name)].append(name)
    for names in contrasts.values():
        reference = float(weights[~np.any([columns[name] for name in names], axis=0)].sum())
        for name in [*names, *(["Intercept"] if "Intercept" in counts else [])]:
            counts[name] = min(counts[name], reference or np.inf)
    return counts


def fewest_people(*counts: Mapping[str, float]) -> dict[str, float]:
    """Merge counts by term. A term that several have gets the smallest that is above 0."""
    merged: dict[str, float] = {}
    for each in counts:
        for term, count in each.items():
            if count > 0:
                merged[term] = min(float(count), merged.get(term, np.inf))
    return merged
