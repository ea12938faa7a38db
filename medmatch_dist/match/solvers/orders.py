"""Noticing rank-order lists and ranks that are passed as utilities.

Both are whole numbers in which the best comes first or is lowest, so to solve them as utilities
gives a plausible wrong match. True utilities can look the same. So what could be either draws a
warning, and only what cannot be utilities is refused.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats
from medmatch_dist.errors import InputError
from medmatch_dist.match.solvers import warning_kinds as kinds
from medmatch_dist.warning import CodedWarning, issue

# A sample of rows settles the matter, however large the market is.
_SAMPLE = 200
_SAMPLE_CELLS = 50_000  # where rows are long, fewer of them are taken


@contextmanager
def explaining_lists(**arguments: Any) -> Iterator[None]:
    """Add to an error in the arguments how to give rank-order lists, if one may hold them."""
    try:
        yield
    except InputError as error:
        if name := next((name for name, given in arguments.items() if _are_lists(given)), None):
            raise InputError(
                f"{error} If {name} holds rank-order lists, give them to deferred_acceptance or "
                "stable_match as a dict with no padding, such as dict(enumerate(lists)), and make "
                "the other arguments dicts too."
            ) from None
        raise


def warn_of_orders(name: str, matrix: Floats, by_column: bool = False) -> None:
    """Warn of utilities that look like lists or ranks. `by_column` is for the programs' side."""
    if _is_order(matrix) or (by_column and _is_order(matrix.T)):
        _warn(kinds.LOOKS_LIKE_RANKS(form="utilities", argument=name))


def warn_of_ranked_surplus(matrix: Floats) -> None:
    if _is_order(matrix):
        _warn(kinds.LOOKS_LIKE_RANKS(form="surplus"))


def warn_of_ranked_residents(human_capital: Floats) -> None:
    if len(human_capital) > 1 and _are_ranks(
        human_capital[None, :], np.isfinite(human_capital)[None]
    ):
        _warn(kinds.LOOKS_LIKE_RANKS(form="human_capital"))


def _is_order(matrix: Floats) -> bool:
    """Whether the rows look like ranks, or like lists of ids, with any padding."""
    count = np.clip(_SAMPLE_CELLS // max(1, matrix.shape[1]), 3, _SAMPLE)
    rows = matrix[:: max(1, len(matrix) // count)]
    is_finite = np.isfinite(rows)
    values = rows[is_finite]
    if not len(values) or (values % 0.5).any():  # tied ranks may be averaged
        return False
    # One code, such as -1, 0 or 99, may fill the places that are not ranked.
    entries = [is_finite]
    if values.min() <= 0:
        entries.append(is_finite & (rows != values.min()))
    if values.max() > rows.shape[1]:
        entries.append(is_finite & (rows != values.max()))
    return any(
        is_entry.sum(axis=1).max() > 1 and (_are_ranks(rows, is_entry) or _are_ids(rows, is_entry))
        for is_entry in entries
    )


def _are_ranks(rows: Floats, is_entry: Flags) -> bool:
    """Whether each row's entries are their own ranks, from 0 or from 1, with few ties."""
    if (rows[is_entry] % 0.5).any():
        return False
    entries = pd.DataFrame(np.where(is_entry, rows, np.nan).T)
    distinct = entries.nunique()
    has_ties = distinct.sum() < is_entry.sum()
    if has_ties and (distinct.max() < 3 or distinct.sum() <= 2 / 3 * is_entry.sum()):
        return False  # these are more likely to be scores on a short scale
    for method in "min", "average", "dense":
        gaps = np.unique((entries.rank(method=method) - entries).to_numpy().T[is_entry])
        if gaps.tolist() in ([0], [1]):
            return True
    return False


def _are_ids(rows: Floats, is_entry: Flags) -> bool:
    """Whether each row starts with different ids, of which there are no more than columns."""
    ids, width = np.unique(rows[is_entry]), rows.shape[1]
    if (ids % 1).any() or ids[0] < 0 or len(ids) > width:
        return False
    if ids[-1] > width and (width < 3 or is_entry.sum() < 2 * len(ids)):
        return False  # ids other than positions show themselves only by recurring
    in_order = np.sort(np.where(is_entry, rows, np.nan), axis=1)
    is_padded_at_end = (is_entry[:, :-1] >= is_entry[:, 1:]).all()
    return bool(is_padded_at_end and not (in_order[:, :-1] == in_order[:, 1:]).any())


def _are_lists(given: Any) -> bool:
    """Whether each row of an argument, of any length, holds names or ids with no repeats."""
    if isinstance(given, pd.DataFrame):
        given = given.head(_SAMPLE).to_numpy(object)
    if not _is_sequence(given) or not all(map(_is_sequence, given[:_SAMPLE])):
        return False
    longest = 0
    for row in given[:_SAMPLE]:
        cells = [cell for entry in row for cell in (entry if _is_sequence(entry) else [entry])]
        if not all(cell is None or isinstance(cell, str | Real) for cell in cells):
            return False
        ids = [cell for cell in cells if pd.notna(cell) and cell not in ("", -1, -np.inf)]
        named = [cell for cell in ids if cell != 0]  # 0 may be an id, or padding
        if len(set(named)) < len(named) or not all(map(_is_id, ids)):
            return False
        longest = max(longest, len(ids))
    return longest > 0


def _is_id(cell: Any) -> bool:
    return isinstance(cell, str) or (0 <= cell < np.inf and cell % 1 == 0)


def _is_sequence(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def _warn(warning: CodedWarning) -> None:
    issue(warning, stacklevel=4)  # at the line of the user's own call
