"""Which physicians a person visits most, and how far away they work."""

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.data.routes import open_routes, route_values
from medmatch_dist.access.records.step import Records
from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.data.formulas.condition import rows_meeting
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Positive, Settings


class WithVisits(Settings):
    """The keys of a step that finds the physician whom each person visits most."""

    visit: str | None = Field(
        default=None,
        description="A condition that says which claims count as visits. If you leave it out, all "
        "do.",
    )
    value: str = Field(
        default="fee",
        description="The claims' column whose total settles a tie between physicians whom a person "
        "visited equally often.",
    )
    distance: str | None = Field(
        default=None,
        description="The column of the distances table to which `limit` applies. Give both keys or "
        "neither.",
    )
    limit: Positive | None = Field(
        default=None,
        description="The greatest distance at which a physician can be a person's own, measured to "
        "the physician's nearest office. If you leave it out, there is no limit.",
    )

    def visits(self, records: Records) -> tuple[Table, Ints, Ints]:
        """The claims that are visits, with their rows in ``people`` and ``physicians`` (or -1)."""
        if (self.limit is None) != (self.distance is None):
            raise InputError("Give both prepare.distance and prepare.limit, or neither.")
        claims, column = records["visits"], records.columns.physician
        visits = claims.take(rows_meeting(claims, self.visit, "prepare.visit"))
        visits.ids(column)  # refuses a visit that names no physician
        return visits, records.claimants(visits), records.rows_of("physicians", column, visits)

    def ranking(
        self, records: Records, visits: Table, person: Ints, doctor: Ints, counted: Flags
    ) -> pd.DataFrame:
        """Each person's ``visits`` to each ``doctor``, and their ``value``, with her choice first.

        A tie in visits goes to the greater value, and then to the first by id.
        """
        claims = pd.DataFrame(
            {"person": person, "doctor": doctor, "value": visits.numbers(self.value)}
        )
        claims = claims[counted].sort_values("value")
        totals = (
            claims.groupby(["person", "doctor"])["value"]
            .agg(visits="size", value="sum")
            .reset_index()
        )
        totals["value"] = totals["value"].round(6)
        totals["id"] = records["physicians"].ids(records.columns.physician)[totals["doctor"]]
        return totals.sort_values(["visits", "value", "id"], ascending=[False, False, True])


def workplaces(records: Records) -> pd.DataFrame:
    """Every location (``office``) in which each row of ``physicians`` (``doctor``) works."""
    physicians, location = records["physicians"], records.location
    rows, column = np.arange(len(physicians)), records.columns.physician
    if "offices" not in records.tables:
        return pd.DataFrame({"doctor": rows, "office": physicians.ids(location)})
    offices = records["offices"]
    keys = [column, records.year] if records.year in offices else [column]
    listed, own = (
        pd.DataFrame({k: table.ids(key) for k, key in enumerate(keys)})
        for table in (offices, physicians)
    )
    parts = [own.assign(doctor=rows).merge(listed.assign(office=offices.ids(location)))]
    if location in physicians:
        given = pd.DataFrame({"doctor": rows, "office": physicians.text(location)})
        parts.append(given[~physicians.missing(location)])
    found = pd.concat([part[["doctor", "office"]] for part in parts]).drop_duplicates()
    if (nowhere := ~np.isin(rows, found["doctor"])).any():
        problem = f"she has no office. Add one to {offices.source}, or give her a {location}."
        raise physicians.error(column, nowhere, problem)
    return found


def usable_routes(records: Records, routes: Table) -> Table:
    """The rows of a distances table that are not marked as unavailable."""
    sides = [(table, records.location) for table in records.tables.values()]
    return open_routes(routes, records.columns, sides)


def route_lengths(
    records: Records, routes: Table, column: str | None, homes: Labels, offices: Labels
) -> Floats:
    """The distances' `column` from each home to its office, or infinity if there is no route.

    Without a `column`, every route has a length of 0.
    """
    columns, routes = records.columns, usable_routes(records, routes)
    index = pd.MultiIndex.from_arrays([routes.ids(columns.origin), routes.ids(columns.destination)])
    lengths = np.zeros(len(routes)) if column is None else route_values(routes, column, columns)
    rows = index.get_indexer(pd.MultiIndex.from_arrays([homes, offices]))
    return np.append(lengths, np.inf)[rows]


def distances_to(records: Records, column: str | None, homes: Labels, doctors: Ints) -> Floats:
    """The `route_lengths` from each home to the nearest office of a row of ``physicians``."""
    wanted = pd.DataFrame({"home": homes, "doctor": doctors})
    trips = wanted.drop_duplicates().merge(workplaces(records))
    trips["length"] = route_lengths(
        records, records["distances"], column, trips["home"].to_numpy(), trips["office"].to_numpy()
    )
    nearest = trips.groupby(["home", "doctor"], as_index=False)["length"].min()
    return wanted.merge(nearest, how="left")["length"].fillna(np.inf).to_numpy(float)
