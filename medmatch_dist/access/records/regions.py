"""How self-contained each region is, and which regions are in the sample (Table 3, A.1)."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.step import Records, RecordsStep
from medmatch_dist.access.records.types import markets_of
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.table import in_order
from medmatch_dist.errors import InputError
from medmatch_dist.settings import MarketNames


class Regions(RecordsStep):
    """Reports how self-contained each region is, and keeps only the markets of some regions.

    A region's connections are the matches whose patient or physician is in it. In the table
    `connections`, `in_market` is the share of them with both in the region, and `in_sample` the
    share with both in regions that are kept. The step also removes the physicians' rows of years
    that have no types. It must come after `types`. It follows the paper's Table 3.
    """

    kind: Literal["regions"] = "regions"
    region: str = Field(
        default="region",
        description="The column of the people and of the physicians that names their region.",
    )
    keep: MarketNames = Field(
        default=(), description="The regions of the sample. If you list none, all are kept."
    )

    def apply(self, records: Records) -> None:
        if "patients" not in records.tables:
            raise InputError('It works on the finished tables. Put a "types" step before it.')
        is_in_years = np.isin(records.years(records["people"]), records.years(records["patients"]))
        people, weights = records["people"].take(is_in_years), records.weights[is_in_years]
        doctor = records.physicians_of_people(people)
        homes, offices = people.ids(self.region), records["physicians"].ids(self.region)
        every = [name for (name,) in in_order({(name,) for name in [*homes, *offices]})]
        kept = market_names(self.keep, every, "prepare.keep", "region") or every

        ends = np.array([homes, offices[doctor]])[:, doctor >= 0]
        is_inside, is_in_sample = ends[0] == ends[1], np.isin(ends, kept).all(axis=0)
        locations, rows = people.ids(records.location), []
        for region in (name for name in every if name in kept):
            connections = weights[doctor >= 0] * (ends == region).any(axis=0)
            total = connections.sum()
            rows.append(
                {
                    "region": region,
                    "locations": len(set(locations[homes == region])),
                    "matches": total,
                    "in_market": connections @ is_inside / (total or np.nan),
                    "in_sample": connections @ is_in_sample / (total or np.nan),
                }
            )
        records.reports["connections"] = pd.DataFrame(rows)
        self._keep_markets(records, kept)

    def _keep_markets(self, records: Records, regions: list[str]) -> None:
        is_kept = np.isin(records["people"].ids(self.region), regions)
        markets = markets_of(records, "people")
        if shared := set(markets[is_kept]) & set(markets[~is_kept]):
            raise InputError(
                f"Market {min(shared)!r} is only partly in prepare.keep. Make {self.region!r} one "
                "of the columns of a market."
            )
        years = records.years(records["patients"])
        for name in "patients", "pairs", "physicians":
            stays = ~np.isin(markets_of(records, name), list(set(markets[~is_kept])))
            if name == "physicians":
                stays &= np.isin(records[name].ids(self.region), regions)
                stays &= np.isin(records.years(records[name]), years)
            records.count(f"rows of {name} in other regions or years, removed", (~stays).sum())
            records.tables[name] = records[name].take(stays)
