"""Which cells of an interaction of categories get a coefficient.

A category loses its reference level when the model also has the rest of its term. That rule alone
leaves ``C(a):C(b)`` with a column for every cell, and those add up to the intercept. So the same
rule is applied to every set of a term's categories: if the model has the term without that set, the
cells in which all of the set are at their reference levels are left out.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Mapping

import pandas as pd

from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor, Term

Cell = frozenset[str]
"""The names of one column from each of several categories, such as C(a)[1] and C(b)[x]."""


def cell_filter(
    term: Term,
    with_every_level: Mapping[Factor, BoundFactor],
    spanned: Collection[frozenset[Factor]],
    skip_empty: bool = True,
) -> Callable[[Iterable[str]], bool]:
    """Return a test of whether the product of some named columns gets a coefficient.

    Args:
        term: The factors that are multiplied.
        with_every_level: Those of them that have not lost a reference level already.
        spanned: The terms that the model has, each as a set of factors.
        skip_empty: Whether a cell that no row is in is left out. That can be seen only if all the
            categories are in one table.
    """
    categories = {f: bound for f, bound in with_every_level.items() if bound.is_category}
    if len(categories) < 2:
        return lambda names: True
    references = {f: bound.level_name(bound.reference) for f, bound in categories.items()}
    redundant = [
        frozenset(references[factor] for factor in rest)
        for other in spanned
        if other < set(term) and len(rest := set(term) - other) > 1 and rest <= categories.keys()
    ]
    occupied = _occupied_cells(list(categories.values())) if skip_empty else None
    if occupied is not None and redundant == [frozenset(references.values())]:
        # An empty cell cannot be the one that the others are compared with.
        redundant = redundant if redundant[0] in occupied else [next(iter(occupied))]
    levels = set(itertools.chain(*occupied or ()))

    def is_kept(names: Iterable[str]) -> bool:
        cell = frozenset(names)
        is_empty = occupied is not None and cell & levels not in occupied
        return not is_empty and not any(each <= cell for each in redundant)

    return is_kept


def _occupied_cells(categories: list[BoundFactor]) -> dict[Cell, None] | None:
    """Return the cells that hold a row, in sorted order, or None if there are several tables."""
    if any(each.table is not categories[0].table for each in categories):
        return None
    cells = pd.MultiIndex.from_arrays([each.labels for each in categories]).unique()
    return dict.fromkeys(
        frozenset(each.level_name(level) for each, level in zip(categories, cell, strict=True))
        for cell in sorted(cells)
    )
