"""Lining up the users' tables by their labels, before they are solved as plain arrays.

Two tables of one market seldom list its residents in the same order, and to pair their rows by
position would give a plausible wrong match. The first argument that has labels for the residents
sets their order, and likewise for the programs. The other arguments are put in that order.
"""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.data.matrices import numbers
from medmatch_dist.data.table import as_label, as_table, is_frame
from medmatch_dist.errors import InputError, listing
from medmatch_dist.match.solvers import warning_kinds as kinds
from medmatch_dist.warning import CodedWarning, issue


def label_text(label: Any) -> str:
    """Return the text by which labels are compared, so that 12 is "12", as in a CSV's header."""
    return "/".join(map(as_label, label)) if isinstance(label, tuple) else as_label(label)


class Side:
    """The residents or the programs, in the order of the first argument that labels them."""

    def __init__(self, what: str) -> None:
        self.what = what
        self.labels: pd.Index | None = None
        self._argument = ""

    def holds(self, labels: Iterable[Any]) -> bool:
        """Whether these are this side's labels, in any order."""
        return self.labels is not None and (
            set(map(label_text, labels)) == set(map(label_text, self.labels))
        )

    def positions(self, labels: pd.Index, argument: str) -> list[int] | slice:
        """Return where each of this side's members stands among an argument's `labels`."""
        if self.labels is None:
            self.labels, self._argument = labels, argument
        if labels.equals(self.labels):
            return slice(None)
        own, given = (list(map(label_text, each)) for each in (self.labels, labels))
        both = f"{self._argument} and {argument}"
        is_unlabelled = _counts_rows(self.labels), _counts_rows(labels)
        if own == given:
            return slice(None)
        if set(own) == set(given):
            if repeated := [label for label, n in Counter(own + given).items() if n > 2]:
                raise InputError(
                    f"{both} cannot be lined up, because the {self.what} {repeated[0]!r} is there "
                    "more than once. Give each its own label."
                )
            if any(is_unlabelled):
                _warn(kinds.LINED_UP_BY_ROW_NUMBER(arguments=both, side=self.what))
            return list(pd.Index(given).get_indexer(own))
        if any(is_unlabelled):
            if not is_unlabelled[1]:
                self.labels, self._argument = labels, argument
        elif set(own) & set(given):
            lacks = [
                f"{name} lacks {listing(repr(label) for label in absent)}"
                for name, has, wanted in (
                    (argument, set(given), own),
                    (self._argument, set(own), given),
                )
                if (absent := [label for label in wanted if label not in has])
            ]
            raise InputError(
                f"{both} name different {self.what}s: {', and '.join(lacks)}. Give both the same "
                "labels or, to pair them by position, pass .to_numpy() of each."
            )
        elif len(own) == len(given):
            _warn(
                kinds.PAIRED_BY_POSITION(
                    arguments=both, side=self.what, label=own[0], other_label=given[0]
                )
            )
        return slice(None)


class Sides:
    """Converts the arguments of one call to arrays whose rows and columns are in one order."""

    def __init__(self) -> None:
        self.residents, self.programs = Side("resident"), Side("program")

    def matrix(self, values: Any, name: str) -> Floats:
        """Return an argument that has a row for each resident and a column for each program."""
        remedy = "Give a number or, if the blank means that the pair cannot match, -inf"
        if not is_frame(values):
            return numbers(values, name, 2, remedy)
        frame = values if isinstance(values, pd.DataFrame) else as_table(values, name).frame
        is_turned = self.programs.holds(frame.index) and self.residents.holds(frame.columns)
        if is_turned and not (self.residents.holds(frame.index) or _counts_rows(frame.index)):
            frame = frame.T
        rows = self.residents.positions(frame.index, name)
        columns = self.programs.positions(frame.columns, name)
        return numbers(frame.iloc[rows, columns], name, 2, f"{remedy}, as with .fillna(-np.inf)")

    def vector(self, values: Any, name: str, side: Side) -> Any:
        """Return an argument that has a value for each member of `side`, in that side's order."""
        if isinstance(values, Mapping):
            values = pd.Series(list(values.values()), pd.Index(list(values)))
            if side.labels is None or _counts_rows(side.labels):
                # The matrix's rows or columns have no names but their numbers.
                known = range(len(values)) if side.labels is None else side.labels
                if set(values.index) != set(known):
                    raise InputError(
                        f"{name} names the {side.what}s, but the matrix does not. Give the matrix "
                        f"as a DataFrame with those labels, or {name} as a list."
                    )
                return values.loc[list(known)]
        if isinstance(values, pd.Series):
            return values.iloc[side.positions(values.index, name)]
        return values


def _counts_rows(labels: pd.Index) -> bool:
    """Whether the labels are only the numbers that pandas gives to rows that have no labels."""
    return labels.name is None and (
        isinstance(labels, pd.RangeIndex) or np.array_equal(labels, np.arange(len(labels)))
    )


def _warn(warning: CodedWarning) -> None:
    issue(warning, stacklevel=5)  # at the line of the user's own call
