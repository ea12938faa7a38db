"""Raising capacity to the number matched, as in the online appendix's Table A.2."""

from typing import Literal

import numpy as np
import pandas as pd

from medmatch_dist.arrays import seats_taken
from medmatch_dist.match.data.lost_seats import lost_seats
from medmatch_dist.match.data.prepare.step import Preparation, Step
from medmatch_dist.match.data.sample import matched_rows, offered_seats


class RaiseCapacity(Step):
    """Raises the capacity of each program that has more residents than seats.

    The new capacity is the number of residents matched there. The table `capacity_raised` gives,
    for each market, how many programs were raised and by how much.
    """

    kind: Literal["raise_capacity"] = "raise_capacity"

    def apply(self, data: Preparation) -> None:
        programs, column = data.tables["programs"], data.columns.capacity or "capacity"
        markets = data.markets("programs")
        match = matched_rows(
            data.tables["residents"],
            programs,
            data.columns.program,
            data.markets("residents"),
            markets,
        )
        seats = offered_seats(programs, column)
        matched = seats_taken(match, len(programs)) + lost_seats(programs)
        added = np.maximum(matched - seats, 0)
        data.tables["programs"] = programs.assign(column, seats + added)
        raised = pd.Series(np.where(added > 0, added, np.nan)).groupby(markets)
        rows = raised.agg(programs_raised="count", mean_rise="mean", largest_rise="max")
        data.report(
            "capacity_raised",
            rows.reset_index(names="market"),
            f"Capacity is raised to the number matched at {np.count_nonzero(added)} programs, by "
            f"{added.sum()} seats in all.",
        )
