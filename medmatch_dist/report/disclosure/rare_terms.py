"""Hiding every figure that belongs to a term which only a few people have.

The coefficient of a category with three members describes those three people, and so do its ratio
to another, its moments, its covariances and its row in any regression. All of these carry the
term's name, which is how they are found.
"""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from medmatch_dist.report.labels import NAME_COLUMNS, TERM_COLUMNS
from medmatch_dist.workflow.term_names import factors, plain_levels

_NUMBER = re.compile(r"(?<![\w.\[])-?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?(?![\w\]])")


class RareTerms:
    """The terms that fewer than `min_cell` people determine.

    Args:
        counts: The people behind each term, from the model and from an analysis's own formulas.
        variance_groups: The match model's ``human_capital_sd_by``, whose levels name parameters.
    """

    def __init__(
        self, min_cell: int, variance_groups: str | None, *counts: Mapping[str, float]
    ) -> None:
        rare = {t for each in counts for t, n in each.items() if 1e-6 < n < min_cell - 1e-6}
        self._variance_groups = variance_groups
        self._patterns = [
            [
                re.compile(rf"(?<![\w.\[]){re.escape(plain_levels(factor))}(?![\w\[\]])")
                for factor in factors(term)
            ]
            for term in rare
        ]

    def are_in(self, text: str) -> bool:
        """Whether the text names every factor of some rare term, in any order."""
        groups = f"{self._variance_groups}[{{}}]"
        text = re.sub(r"human_capital_sd:([^\n]*)", lambda found: groups.format(found[1]), text)
        text = plain_levels(text)
        return any(all(factor.search(text) for factor in term) for term in self._patterns)

    def rows(self, table: pd.DataFrame) -> pd.Series:
        """Flag the rows that name a rare term."""
        names = [n for n in (*NAME_COLUMNS, *TERM_COLUMNS) if n in table and self._patterns]
        texts = ["\n".join(map(str, row)) for row in table[names].to_numpy()]
        found = {text: self.are_in(text) for text in set(texts)}
        return pd.Series([found[text] for text in texts], table.index, dtype=bool)

    def without_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Blank the columns of rare parameters, as in a covariance or a table of replicates."""
        rare = [name for name in table if ":" in name and self.are_in(name)]
        return table.assign(**dict.fromkeys(rare, np.nan)) if rare else table

    def masked(self, text: str) -> str:
        """Hide the numbers of a warning or a note that names a rare term."""
        words = re.sub(r"(human_capital_sd:[^\s,;]*[^\s,;.])", r"\1\n", text)
        return _NUMBER.sub("[hidden]", text) if self.are_in(words) else text
