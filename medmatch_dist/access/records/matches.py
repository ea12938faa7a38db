"""Each person's physician, and each physician's capacity (section 4.2)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.data.routes import route_values
from medmatch_dist.access.records.proximity import WithVisits, distances_to, usable_routes
from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.access.records.types import matched_in_other_market
from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names


class Matches(RecordsStep, WithVisits):
    """Gives each person the physician whom she visited most in the year.

    A tie goes to the physician with the greater value of claims, and then to the first by id. The
    step adds the columns `physician` and `visits`, her number of visits to that physician, to
    `people`. With a `limit`, longer routes are removed from the distances table, so those pairs are
    unavailable in the model too. It follows the paper's section 4.2.
    """

    kind: Literal["matches"] = "matches"
    least_panel: int = Field(
        default=0,
        ge=0,
        le=1_000_000,
        description="The fewest patients that a physician must have in a year. One with fewer is "
        "removed from that year, and her patients go to the physician whom they visited next "
        "most.",
    )
    carry: Names = Field(
        default=(),
        description="The physicians' columns to copy to each of their patients, such as "
        "`payment_model`.",
    )

    def apply(self, records: Records) -> None:
        people, physicians = records["people"], records["physicians"]
        column = records.columns.physician
        visits, person, doctor = self.visits(records)
        near = self._near(records, person, doctor)
        records.count_people("visits to physicians who are not listed", person[doctor < 0])
        records.count_people("visits beyond the limit", person[(doctor >= 0) & ~near])
        totals = self.ranking(records, visits, person, doctor, (doctor >= 0) & near)

        best = totals.drop_duplicates("person")
        panel = np.bincount(best["doctor"], records.weights[best["person"]], len(physicians))
        is_kept = panel.round(6) >= self.least_panel
        totals = totals[is_kept[totals["doctor"]]]
        if totals.empty:
            raise InputError("Nobody is matched. Check the physicians' ids and the step's limits.")
        best = totals.drop_duplicates("person")
        tied = totals.merge(best[["person", "visits", "value"]])["person"]
        records.count("physician-years below the least panel, removed", (~is_kept).sum())
        records.count_people("person-years matched", best["person"].to_numpy())
        records.count_people(
            "ties in visits and value, settled by id", tied[tied.duplicated()].to_numpy()
        )

        physician_row, count = np.full(len(people), -1), np.zeros(len(people))
        physician_row[best["person"]], count[best["person"]] = best["doctor"], best["visits"]
        for name in (column, *self.carry):
            carried = np.where(physician_row >= 0, physicians.text(name)[physician_row], "")
            records.add("people", name, carried)
        records.add("people", "visits", count)
        records.tables["physicians"] = physicians.take(is_kept)

    def _near(self, records: Records, person: Ints, doctor: Ints) -> Flags:
        """Whether each visit is within the limit. Longer routes also leave the distances table."""
        if self.distance is None and "distances" not in records.tables:
            return np.ones(len(person), dtype=bool)
        if self.distance is not None and self.limit is not None:
            records.all_routes = table = usable_routes(records, records["distances"])
            within = route_values(table, self.distance, records.columns) <= self.limit
            if not within.any():
                raise InputError(f"No {self.distance} is within {self.limit:g}. Raise the limit.")
            records.count("pairs of locations beyond the limit, made unavailable", (~within).sum())
            records.tables["distances"] = table.take(within)
        homes = records["people"].ids(records.location)
        return np.isfinite(distances_to(records, None, homes[person], doctor))


class Capacity(RecordsStep):
    """Estimates each physician's capacity as her largest panel of patients in any year.

    The patients whom she has from other markets in a year are taken off that year's capacity. The
    step adds the columns `capacity` and `share_of_years`, the share of the years in which she is on
    record. It understates the capacity of a physician who never fills her places. After `types`, it
    also removes the physicians' rows of years that have no types. It follows the paper's section
    4.2.
    """

    kind: Literal["capacity"] = "capacity"

    def apply(self, records: Records) -> None:
        physicians, physician_row = records["physicians"], records.physicians_of_people()
        who, matched = physicians.ids(records.columns.physician), physician_row >= 0
        outside = matched_in_other_market(records, physician_row)
        panel, visitors = (
            np.bincount(physician_row[f], records.weights[f], len(who)) for f in (matched, outside)
        )
        largest = pd.Series(panel).groupby(who).transform("max").to_numpy()
        years = pd.Series(who).groupby(who).transform("size").to_numpy()
        records.add("physicians", records.columns.capacity, largest - visitors)
        records.add("physicians", "share_of_years", years / len(set(records.years(physicians))))
        records.count("places taken by patients of other markets", visitors.sum())
        records.count("physician-years with no open place", (panel == largest).sum())
        if "patients" in records.tables:
            in_use = np.isin(records.years(physicians), records.years(records["patients"]))
            records.count("physician-years outside the types' years, removed", (~in_use).sum())
            records.tables["physicians"] = records["physicians"].take(in_use)
