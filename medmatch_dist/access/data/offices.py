"""Physicians who work in several locations (appendix A.4).

A patient goes to whichever of a physician's offices is nearest. The physician still has one main
location, in the physicians' table, and counts as that location's wherever physicians are counted.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from medmatch_dist.access.data.routes import route_values
from medmatch_dist.access.spec import Columns, Spec
from medmatch_dist.access.warning_kinds import data as kinds
from medmatch_dist.arrays import Ints, Labels
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError


class Offices:
    """The table of offices, joined to the physicians and to the distances.

    Args:
        location: The column of locations.
        periods: The columns that, with her id, tell one row of a physician from another, such as
            the year. Where the offices table lacks them, an office holds in all her rows.

    Attributes:
        others: The other offices of each physician who has any, by her row in her table.
        unused: How many rows of the offices table belong to no physician.
    """

    def __init__(
        self,
        offices: Table,
        physicians: Table,
        distances: Table | None,
        columns: Columns,
        spec: Spec,
        location: str,
        periods: Sequence[str],
    ) -> None:
        measure = spec.distance[0].removeprefix("distance.") if spec.distance else None
        if distances is None or measure is None or measure not in distances:
            raise InputError(
                f"To find the nearest office in {offices.source}, give data.distances, and name "
                "one of its columns first in spec.distance."
            )
        endpoints = [distances.ids(name) for name in (columns.origin, columns.destination)]
        self._routes = pd.MultiIndex.from_arrays(endpoints)
        self._lengths = np.append(route_values(distances, measure, columns), np.inf)  # -1: no route
        self._main, locations = physicians.ids(location), offices.ids(location)

        keys = [columns.physician, *(n for n in periods if n in offices and n in physicians)]
        listed, own = (pd.DataFrame({k: t.ids(k) for k in keys}) for t in (offices, physicians))
        rows_by_key = own.groupby(keys).indices
        office_rows = listed.groupby(keys).indices
        is_used = np.zeros(len(offices), dtype=bool)
        others: defaultdict[int, set[str]] = defaultdict(set)
        for key in rows_by_key.keys() & office_rows.keys():
            is_used[office_rows[key]] = True
            for row in rows_by_key[key]:
                others[int(row)] |= set(locations[office_rows[key]]) - {self._main[row]}
        if not is_used.any():
            problem = f"{physicians.source} has none of these physicians. Write the ids alike."
            raise offices.error(columns.physician, ~is_used, problem)
        self.others = {row: sorted(places) for row, places in others.items() if places}
        self.unused = int((~is_used).sum())
        is_unknown = is_used & ~pd.Index(locations).isin([*endpoints[1], *self._main])
        if is_unknown.any():
            offices.warn(kinds.UNREACHABLE_OFFICE, location, is_unknown)

    def nearest(self, origins: Labels, physician_row: int) -> Ints:
        """The row of the distances table from each origin to her nearest office, or -1 if none.

        A tie goes to her main location.
        """
        places = [self._main[physician_row], *self.others[physician_row]]
        rows = self._routes.get_indexer(pd.MultiIndex.from_product([origins, places]))
        rows = rows.reshape(len(origins), len(places))
        return rows[np.arange(len(origins)), self._lengths[rows].argmin(axis=1)]
