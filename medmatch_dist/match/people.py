"""The residents behind the rows of the match model's tables, which `min_cell` needs.

Each resident is a base cell of her own.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Ints
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.data.roster import Roster
from medmatch_dist.match.data.rows import Rows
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

    def __init__(self, design: Design, rosters: Sequence[Roster]) -> None:
        self._design = design
        self._rows = np.concatenate([roster.resident_rows for roster in rosters])
        self.people = _everyone(design).among(self._rows)
        sizes = [len(roster.capacity) for roster in rosters]
        firsts, self._programs = np.cumsum(sizes) - sizes, sum(sizes)
        self.program = np.concatenate(
            [
                np.where(r.assignment < 0, -1, k + r.assignment)
                for r, k in zip(rosters, firsts, strict=True)
            ]
        )
        market = np.repeat(np.arange(len(rosters)), [len(r.resident_rows) for r in rosters])
        self.by_market = members_by_code(market, len(rosters))

    def matched(self, members: Ints) -> Ints:
        return members[self.program[members] >= 0]

    def by_program(self) -> list[Ints]:
        return members_by_code(self.program, self._programs)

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
    residents = Residents(design, [design.rosters[market.name] for market in design.markets])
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
        has_seats = np.concatenate([market.capacity > 0 for market in design.markets])
        groups = [own for own, k in zip(residents.by_program(), has_seats, strict=True) if k]
        people["desirability"] = [RowGroups(residents.people, groups, topics=(PLACEMENT,))]
    if "moments" in tables:
        names = tables["moments"]["name"]
        people["moments"] = [residents.behind_moments(names, np.arange(len(names)))]
    return people
