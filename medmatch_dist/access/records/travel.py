"""Travel times between locations, from those between the small areas within them."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.data.routes import open_routes, route_values
from medmatch_dist.access.records.step import Records, RecordsStep, prepared_table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Names


class TravelTimes(RecordsStep):
    """Makes the distances table from travel times between the small areas within locations.

    It reads the tables `areas` and `area_times`. The time between two locations is the mean over
    their areas, weighted by the population at both ends.
    """

    kind: Literal["travel_times"] = "travel_times"
    values: Names = Field(
        description="The columns of `area_times` to average, such as hours of driving."
    )
    area: str = Field(
        default="area", description="The column of `areas` that holds each area's id."
    )
    population: str = Field(
        default="population", description="The column of `areas` that holds each area's population."
    )

    def apply(self, records: Records) -> None:
        areas, times, columns = records["areas"], records["area_times"], records.columns
        if "distances" in records.tables:
            raise InputError("It makes the distances table. Remove data.distances, or the step.")
        ids, people = pd.Index(areas.ids(self.area)), areas.numbers(self.population)
        if ids.has_duplicates:
            raise areas.error(self.area, ids.duplicated(keep=False), "listed twice. Keep one row.")
        if (people < 0).any():
            raise areas.error(self.population, people < 0, "negative. Give 0 or more.")
        times = open_routes(times, columns, [(areas, self.area)])
        names, locations = [columns.origin, columns.destination], areas.ids(records.location)
        endpoints = [ids.get_indexer(times.ids(name)) for name in names]
        for name, endpoint in zip(names, endpoints, strict=True):
            if (endpoint < 0).any():
                raise times.error(
                    name, endpoint < 0, f"{areas.source} lacks this area. Add it there."
                )

        in_location = pd.Series(people).groupby(locations).transform("sum").to_numpy()
        share = people / in_location.clip(1e-300)
        weight = share[endpoints[0]] * share[endpoints[1]]
        parts = pd.DataFrame({k: weight * route_values(times, k, columns) for k in self.values})
        keys = [
            pd.Series(locations[endpoint], name=name)
            for name, endpoint in zip(names, endpoints, strict=True)
        ]
        # Sums are in the order of the areas' ids, so that row order changes no rounding.
        order = np.lexsort([ids[endpoint] for endpoint in endpoints])
        covered = pd.Series(weight).iloc[order].groupby(keys).sum()
        incomplete = covered.index[covered < 1 - 1e-9]
        if len(incomplete):
            origin, destination = incomplete[0]
            raise InputError(
                f"{times.source} covers {covered[origin, destination]:.1%} of the people "
                f"going from {origin!r} to {destination!r}. List every pair of their areas, "
                "each area to itself too, or none. A pair that is marked as unavailable counts as "
                "not listed. Each location needs some population."
            )
        table = parts.iloc[order].groupby(keys).sum().reset_index()
        records.tables["distances"] = prepared_table(table, "distances", areas)
        records.count("pairs of locations", len(table))
