"""A program's mean of a trait over its years, which is the term ``mean_over_years()``.

Beside the trait itself, the term takes up whatever lasting quality goes with the trait (Mundlak,
1978). The trait's own coefficient then comes from its changes within programs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Labels
from medmatch_dist.data.formulas.expression import BoundFactor
from medmatch_dist.data.formulas.parsing import Factor
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.match.data.roster import Roster


@dataclass(frozen=True, eq=False)
class Years:
    """A programs' table, with each row's id and market. Only rows that have seats count."""

    programs: Table
    ids: Labels
    markets: Labels
    has_seats: Flags

    @classmethod
    def of(cls, programs: Table, rosters: Sequence[Roster]) -> Self:
        ids, markets = np.full((2, len(programs)), "", dtype=object)
        has_seats = np.zeros(len(programs), dtype=bool)
        for roster in rosters:
            rows = roster.program_rows
            ids[rows], markets[rows] = roster.program_ids, roster.name
            has_seats[rows] = roster.capacity > 0
        return cls(programs, ids, markets, has_seats)

    def means(self, trait: Floats) -> "pd.Series[float]":
        """Return each program's mean of a value for every row, by id.

        It is taken of the deviations from each market's mean, so that a program which came late
        does not seem to pay more merely because all pay has risen.
        """
        values, markets = pd.Series(trait[self.has_seats]), self.markets[self.has_seats]
        deviations = values - values.groupby(markets).transform("mean")
        return deviations.groupby(self.ids[self.has_seats]).mean() + values.mean()

    def by_row(self, trait: Floats, known: "pd.Series[float]") -> Floats:
        """Return each row's mean of the trait. A program that has a `known` one keeps it.

        One that never has seats is at the mean of the others, in case a policy opens it.
        """
        means = known.combine_first(self.means(trait)).reindex(self.ids).to_numpy()
        return np.where(np.isnan(means), known.mean(), means)


@dataclass(frozen=True, eq=False)
class BoundMean:
    """The factor on some `own` table. A program of the `estimation` keeps the mean that it had.

    So neither a subsidy nor a later year changes it, as it stands for quality and not for pay.
    """

    factor: Factor
    columns: dict[str, str]
    own: Years
    estimation: Years
    category = None

    def expand(self, omit_reference: bool) -> dict[str, Floats]:
        """Return the factor's one column, by name."""
        ids = self.estimation.ids[self.estimation.has_seats]
        if len(set(ids)) == len(ids):
            raise InputError(
                f"{self.estimation.programs.source}: {self.factor.text} needs programs with seats "
                "in several markets, and no id recurs. Give each program the same id in all its "
                "years, or remove the term."
            )
        trait = replace(self.factor, kind="value")
        known, own = (
            BoundFactor(trait, years.programs, self.columns).evaluate(trait.node)
            for years in (self.estimation, self.own)
        )
        return {self.factor.text: self.own.by_row(own, self.estimation.means(known))}
