"""The points of a map, and the patient types at each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.data.sample import MarketLayout
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import Patients
from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.data.table import Table, in_order
from medmatch_dist.errors import listing
from medmatch_dist.workflow.maps import WithMap
from medmatch_dist.workflow.people import members_by_code

_DEGREES = ["latitude", "longitude"]


class Sites(NamedTuple):
    """The points of a map of one year.

    Attributes:
        frame: ``market``, ``location``, ``latitude``, ``longitude`` and ``patients``, with a row
            for each location of each market, in the order of `Market.locations`.
        codes: For each market, the position of each type's site among the market's own.
    """

    year: str
    frame: pd.DataFrame
    codes: dict[str, Ints]

    @property
    def inhabited(self) -> pd.DataFrame:
        """The sites that have patients, which are those that `by_group` gives with `codes`."""
        return self.frame[self.frame["patients"] > 0].reset_index(drop=True)

    def members(self) -> list[Ints]:
        """The types at each of the `inhabited` sites, numbered over the markets in turn."""
        found, first = [], 0
        for codes in self.codes.values():
            found += [first + own for own in members_by_code(codes) if len(own)]
            first += len(codes)
        return found

    def patients(self, model: Model) -> Patients:
        return Patients(model, [model.markets[name] for name in self.codes])

    def figure(self, value: str, label: str, caption: str, **more: str) -> dict[str, str]:
        """Describe the map of one column of the table ``map``."""
        when = f" in {self.year}" if self.year else ""
        return {
            "kind": "map",
            "table": "map",
            "value": value,
            "value_label": label,
            "caption": f"{caption}{when}.",
            **more,
        }


class WithSites(WithMap):
    """An analysis that maps its figures, if patients or physicians have coordinates."""

    def sites(self, model: Model, markets: list[Market], notes: list[str]) -> Sites | None:
        """The sites of the latest year of `markets`, or None if there is to be no map.

        A location lies at the mean position of its patients or, failing that, of its physicians.
        Without locations, the patients who have the same coordinates are a site.
        """
        sample, (year,) = model.sample, in_order((market.year,) for market in markets)[-1]
        names = {market.name for market in markets if market.year == year}
        layouts = [layout for layout in sample.layouts if layout.name in names]
        tables = [sample.tables.patient, sample.tables.physician][
            : 1 if sample.location_column is None else 2
        ]
        is_named = [self.latitude is None or self.latitude in table for table in tables]
        rows = [np.concatenate(each) for each in zip(*map(_rows, layouts), strict=True)]
        found = [
            self._degrees(table, own, notes) if named or not any(is_named) else None
            for table, own, named in zip(tables, rows, is_named, strict=False)
        ]
        if all(each is None for each in found):
            return None
        parts, codes = [], {}
        for layout in layouts:
            market = model.markets[layout.name]
            if sample.location_column is None:
                assert found[0] is not None
                frame, codes[market.name] = _by_position(market, found[0][layout.patient_rows])
            else:
                frame, codes[market.name] = _by_location(model, layout, found), market.home
            frame.insert(0, "market", market.name)
            parts.append(frame)
        frame = pd.concat(parts, ignore_index=True)
        if (unplaced := frame["latitude"].isna()).any() and "location" in frame:
            notes.append(f"The map has no position for {listing(frame['location'][unplaced])}.")
        return Sites(year, frame, codes)

    def _degrees(self, table: Table, rows: Ints, notes: list[str]) -> Floats | None:
        """Each row's latitude and longitude. Only those of `rows` are read."""
        points, remarks = self.coordinates(table.take(rows))
        notes += remarks
        if points is None:
            return None
        degrees = np.full((len(table), 2), np.nan)
        degrees[rows] = points[_DEGREES].to_numpy()
        return degrees


def _rows(layout: MarketLayout) -> tuple[Ints, Ints]:
    return layout.patient_rows, layout.physician_rows


def _by_location(model: Model, layout: MarketLayout, found: list[Floats | None]) -> pd.DataFrame:
    market = model.markets[layout.name]
    means = np.full((len(market.locations), 2), np.nan)
    sides = zip(found, _rows(layout), (market.home, market.office), strict=True)
    for (degrees, rows, location), sizes in zip(
        sides, (market.patients, market.capacity), strict=True
    ):
        if degrees is not None:
            weights = sizes * ~np.isnan(degrees[rows, 0])
            totals = np.bincount(location, weights, len(means))
            sums = np.zeros_like(means)
            np.add.at(sums, location, weights[:, None] * np.nan_to_num(degrees[rows]))
            is_new = np.isnan(means[:, 0]) & (totals > 0)
            means[is_new] = sums[is_new] / totals[is_new, None]
    frame = pd.DataFrame(means, columns=_DEGREES).assign(patients=market.population)
    frame.insert(0, "location", model.sample.location_names[market.locations].astype(str))
    return frame


def _by_position(market: Market, degrees: Floats) -> tuple[pd.DataFrame, Ints]:
    types = pd.DataFrame(degrees, columns=_DEGREES).assign(patients=market.patients)
    groups = types.groupby(_DEGREES, dropna=False)
    return groups.sum().reset_index(), groups.ngroup().to_numpy()
