"""Adding up programs' outcomes by their place on a map."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.match.data.roster import Roster


class Places(NamedTuple):
    """The distinct points at which programs lie. Points at one place would cover each other.

    Attributes:
        table: Each place's ``latitude``, ``longitude``, ``programs`` and observed ``residents``.
            A program counts once in each market.
        of_program: The place of each program, market after market, or -1 if it is not mapped.
    """

    table: pd.DataFrame
    of_program: Ints

    @classmethod
    def of(
        cls, points: pd.DataFrame | None, rosters: list[Roster], has_seats: Flags
    ) -> "Places | None":
        """Group the programs that have seats. `points` has a row for each row of their table."""
        if points is None:
            return None
        programs = points.iloc[np.concatenate([roster.program_rows for roster in rosters])]
        residents = np.concatenate([roster.capacity - roster.empty_seats for roster in rosters])
        programs = programs.reset_index(drop=True).assign(residents=residents)
        groups = programs[has_seats].dropna().groupby(["latitude", "longitude"])
        table = groups["residents"].agg(programs="size", residents="sum").reset_index()
        of_program = groups.ngroup().reindex(programs.index, fill_value=-1).to_numpy(np.int64)
        return cls(table, of_program) if len(table) else None

    def sums(self, values: Floats) -> Floats:
        """Add up one value for each program, and return one for each place."""
        is_mapped = self.of_program >= 0
        sums = np.bincount(self.of_program[is_mapped], values[is_mapped], len(self.table))
        return sums.astype(float)
