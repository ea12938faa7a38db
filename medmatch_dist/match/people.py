"""The residents behind the rows of the match model's tables, which `min_cell` needs.

Each resident is a base cell of her own.
"""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.rows import Rows
from medmatch_dist.match.model.market import Market
from medmatch_dist.workflow.people import SAMPLE_SIZES, People, RowGroups, Sentence, members_by_code

PLACEMENT, TRAITS = "placement", "traits"
"""The topics of rows: how many residents a program has, and the means of characteristics."""


class Residents:
    """The residents of some markets, numbered in turn, in the order of each market's arrays.

    Attributes:
        people: They have one unit for each of these residents.
        program: Each one's program, with those of all the markets numbered in turn, or -1.
        by_market: Each market's residents.
    """

    def __init__(self, design: Design, markets: Sequence[Market]) -> None:
        self._design = design
        self._rows = np.concatenate([design.rosters[m.name].resident_rows for m in markets])
        self.people = _everyone(design).among(self._rows)
        self._seats = np.concatenate([m.capacity for m in markets])
        market = np.repeat(np.arange(len(markets)), [m.residents for m in markets])
        first_program = np.cumsum([0, *(m.programs for m in markets)])
        observed = np.concatenate([m.observed for m in markets])
        self.program = np.where(observed < 0, -1, first_program[market] + observed)
        self.by_market = members_by_code(market, len(markets))

    def matched(self, members: Ints) -> Ints:
        return members[self.program[members] >= 0]

    def by_program(self) -> list[Ints]:
        """The residents of each program that has seats."""
        return list(compress(members_by_code(self.program, len(self._seats)), self._seats))

    def at_places(self, of_program: Ints, panels: int = 1) -> RowGroups:
        """The rows of a map with this many panels, given each program's place or -1."""
        groups = members_by_code(np.append(of_program, -1)[self.program], of_program.max() + 1)
        return RowGroups(self.people, groups * panels, topics=(PLACEMENT,))

    def behind_moments(self, names: pd.Series, positions: Ints) -> RowGroups:
        """The moments that give the number of matched residents who have an indicator."""
        rows, parts = [], []
        matched = self.program >= 0
        for row, name in zip(positions, names, strict=True):
            trait = name.removeprefix("sorting:resident_mean(").removesuffix(")")
            values = self._design.columns["resident"].get(trait)
            if values is not None and np.isin(values[self._rows], (0, 1)).all():
                rows.append(row)
                parts.append(matched & (values[self._rows] == 1))
        return RowGroups(self.people, parts, rows=rows)


def of_rows(design: Design, rows: Rows) -> People:
    """People with one unit for each of these residents or matches. Programs hold nobody."""
    if "resident" not in rows.positions:
        return People.in_cells("programs", np.zeros(len(rows)))
    return _everyone(design).among(rows.positions["resident"])


def _everyone(design: Design) -> People:
    """The residents of every market. Their units are their rows in the user's table."""
    rows = np.concatenate([roster.resident_rows for roster in design.rosters.values()])
    return People("residents", np.ones(len(rows)), rows)


def of_own_tables(design: Design, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[RowGroups]]:
    """The people behind the tables of the data and of the estimate."""
    residents = Residents(design, design.markets)
    everyone, by_market = np.arange(len(residents.program)), residents.by_market
    people = {
        "markets": [
            RowGroups(residents.people, by_market, list(map(residents.matched, by_market)))
        ],
        SAMPLE_SIZES: [
            RowGroups(
                residents.people,
                [everyone, residents.matched(everyone)],
                rows=[Sentence.PEOPLE, Sentence.CHOICES],
            )
        ],
    }
    if "desirability" in tables:
        groups = residents.by_program()
        people["desirability"] = [RowGroups(residents.people, groups, topics=(PLACEMENT,))]
    if "moments" in tables:
        names = tables["moments"]["name"]
        people["moments"] = [residents.behind_moments(names, np.arange(len(names)))]
    return people
