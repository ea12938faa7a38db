"""The user's tables, joined and checked: who is in which market, who could match, and who did."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.access.data.counts import check_margin, read_counts
from medmatch_dist.access.data.offices import Offices
from medmatch_dist.access.data.routes import available_rows, open_routes
from medmatch_dist.access.spec import Columns, Spec
from medmatch_dist.arrays import Flags, Ints, Labels
from medmatch_dist.data.roles import ONLY_MARKET, if_present, unique_ids
from medmatch_dist.data.table import Table
from medmatch_dist.data.table.pairs import availability_columns, refuse_matrix
from medmatch_dist.errors import ErrorCollector, InputError, suggest

Role = Literal["patient", "physician", "pair", "distance"]
MOST_PAIRS = 50_000_000  # in one market: a matrix of them is 400 MB


class Tables(NamedTuple):
    """The user's tables, named by the role that their columns have in formulas."""

    patient: Table
    physician: Table
    pair: Table
    distance: Table | None = None


@dataclass(frozen=True, eq=False)
class MarketLayout:
    """Where one market's types, physicians and pairs are in the user's tables.

    Types and physicians are sorted by id. Those with a count or capacity of 0 are left out.

    Attributes:
        pair_rows: (types, physicians), with -1 where a pair is not listed.
        locations: The market's locations, as sorted positions in `Sample.location_names`. It is
            empty if the tables have no locations.
        home, office: Each type's, and each physician's, position in `locations`.
        destination: Each physician's column in `distance_rows`. It is her `office`, unless she has
            several.
        distance_rows: (locations, destinations), with -1 where the distances table has no row. The
            destinations are the locations, and then each physician who has several offices.
    """

    name: str
    year: str
    patient_rows: Ints
    physician_rows: Ints
    pair_rows: Ints
    available: Flags
    locations: Ints
    home: Ints
    office: Ints
    destination: Ints
    distance_rows: Ints | None


class Sample:
    """The user's tables, joined by their ids.

    Attributes:
        tables: The user's tables, without the routes that are marked as unavailable.
        layouts: One for each market, in the order of their names.
        location_names: The names of all locations, sorted. A location's code is its position here.
        count, capacity, matches: Those columns, with a value for each row of their tables.
        pair_type, pair_physician: Each pair's row in the patients' and the physicians' table.
        available_columns: The column of availability in the pairs and in any distances, or None.
        usable_pairs: Whether each row of the pairs table is not marked as unavailable.
    """

    def __init__(
        self, tables: Tables, columns: Columns, spec: Spec, offices: Table | None = None
    ) -> None:
        self.tables, self.columns = tables, columns
        self.notes: list[str] = []
        patients, physicians, pairs, _ = tables
        self.market_columns = market_columns(columns, patients, physicians, pairs)
        self.year_column = columns.year or if_present("year", patients, physicians)
        self.location_column = columns.location or if_present("location", patients, physicians)
        self._read_columns()
        self._join()
        self._read_locations()
        self._offices = None if offices is None else self._read_offices(offices, spec)
        self._unlisted = self._meaning_of_unlisted(spec)
        with ErrorCollector() as problems:
            for table, column, totals, at in [
                (patients, columns.count, self.count, self.pair_type),
                (physicians, columns.capacity, self.capacity, self.pair_physician),
            ]:
                with problems.noted():
                    check_margin(
                        table, column, totals, 1.0 * np.bincount(at, self.matches, len(table))
                    )
            with problems.noted():
                self._check_availability()
        self.layouts = self._layouts()

    def patients_of(self, markets: Collection[str]) -> Table:
        """The patients' table cut to the types of some markets, in the order of `layouts`."""
        rows = [layout.patient_rows for layout in self.layouts if layout.name in markets]
        return self.tables.patient.take(np.concatenate(rows))

    def physician_rows_of(self, markets: Collection[str]) -> Ints:
        """The rows of the physicians of some markets, in the order of `layouts`."""
        return np.concatenate([r.physician_rows for r in self.layouts if r.name in markets])

    def _read_columns(self) -> None:
        (patients, physicians, pairs, distances), columns = self.tables, self.columns
        ends = columns.type, columns.physician
        refuse_matrix(pairs, ends, zip((patients, physicians), ends, strict=True))
        with ErrorCollector() as problems:
            # The ids come first, so that the amounts can be checked for totals within markets.
            with problems.noted():
                self._markets = [market_labels(t, self.market_columns) for t in self.tables[:3]]
                with problems.noted():
                    self.type_ids = unique_ids(patients, columns.type, self._markets[0], "type")
                self.physician_ids = unique_ids(
                    physicians, columns.physician, self._markets[1], "physician"
                )
            with problems.noted():
                self.count = read_counts(patients, columns.count)
            with problems.noted():
                self.capacity = read_counts(physicians, columns.capacity)
            self.matches = read_counts(pairs, columns.matches)
        tables = [pairs] if distances is None else [pairs, distances]
        self.available_columns = availability_columns(columns.available, *tables)
        self.usable_pairs = available_rows(pairs, columns)

    def _join(self) -> None:
        pairs, columns, found = self.tables.pair, self.columns, []
        with ErrorCollector() as problems:
            for side, column, ids in [
                (0, columns.type, self.type_ids),
                (1, columns.physician, self.physician_ids),
            ]:
                with problems.noted():
                    found.append(self._rows_named(side, column, ids))
        self.pair_type, self.pair_physician = found
        keys = self.pair_type * len(self.capacity) + self.pair_physician
        if (twice := pd.Index(keys).duplicated(keep=False)).any():
            problem = "a duplicate pair of type and physician. Add up its matches in one row."
            raise pairs.error(columns.physician, twice, problem)

    def _rows_named(self, side: int, column: str, ids: Labels) -> Ints:
        """Each pair's row in the patients' table (`side` 0) or the physicians' (`side` 1)."""
        pairs, own, markets = self.tables.pair, self._markets[side], self._markets[2]
        wanted = pairs.ids(column)
        index = pd.MultiIndex.from_arrays([own, ids])
        rows = index.get_indexer(pd.MultiIndex.from_arrays([markets, wanted]))
        if (unknown := rows < 0).any():
            name, market = wanted[unknown][0], markets[unknown][0]
            hint = suggest(name, ids[own == market]) if market in own else "It lacks that market."
            source = (self.tables.patient, self.tables.physician)[side].source
            raise pairs.error(
                column,
                unknown,
                f"unknown id. {source} has no {name!r} in market {market!r}: add it there or "
                f"correct the id. {hint}",
            )
        return rows

    def _read_locations(self) -> None:
        (patients, physicians, _, distances), column = self.tables, self.location_column
        self.location_names: Labels = np.zeros(0, dtype=object)
        self._routes: pd.Index | None = None
        if distances is None and not all(column in table for table in (patients, physicians)):
            self.location_column = None
            return
        self.location_column = column = column or "location"
        both = np.concatenate([patients.ids(column), physicians.ids(column)])
        codes, self.location_names = pd.factorize(both, sort=True)
        self._home, self._office = np.split(codes, [len(patients)])
        if distances is None:
            return
        listed = len(distances)
        distances = open_routes(distances, self.columns, [(patients, column), (physicians, column)])
        self.tables = self.tables._replace(distance=distances)
        if closed := listed - len(distances):
            self.notes.append(f"{distances.source} marks {closed:,} pairs as unavailable.")
        origin, destination = (
            pd.Index(self.location_names).get_indexer(distances.ids(name))
            for name in (self.columns.origin, self.columns.destination)
        )
        # Each row gets one number for its two locations. A row with a location that nobody is in
        # gets a negative number of its own, which no search will ask for.
        known, absent = (origin >= 0) & (destination >= 0), -1 - np.arange(len(distances))
        self._routes = pd.Index(
            np.where(known, origin * len(self.location_names) + destination, absent)
        )

    def _read_offices(self, table: Table, spec: Spec) -> Offices:
        periods = dict.fromkeys([*self.market_columns, self.year_column or "year"])
        offices = Offices(
            table,
            self.tables.physician,
            self.tables.distance,
            self.columns,
            spec,
            self.location_column or "location",
            list(periods),
        )
        self.notes.append(
            f"{len(offices.others):,} physician-years have several offices, and each patient goes "
            "to the nearest."
        )
        if offices.unused:
            self.notes.append(f"{offices.unused:,} rows of {table.source} match no physician.")
        return offices

    def _distance_rows(self, origin: Ints, destination: Ints) -> Ints:
        """The row of the distances table for each origin and destination, or -1 if it has none."""
        assert self._routes is not None
        keys = origin * len(self.location_names) + destination
        return self._routes.get_indexer(keys.ravel()).reshape(keys.shape)

    def _meaning_of_unlisted(self, spec: Spec) -> str:
        """Whether a pair that the pairs table leaves out is a "zero" or is "unavailable"."""
        pairs = self.tables.pair
        if spec.unlisted_pairs is not None:
            return spec.unlisted_pairs
        if self._routes is not None:
            return "zero"
        types = pd.Series(self.count > 0).groupby(self._markets[0]).sum()
        physicians = pd.Series(self.capacity > 0).groupby(self._markets[1]).sum()
        unlisted = int(types.mul(physicians).sum()) - len(pairs)
        if unlisted > 0 and self.matches.all():
            raise InputError(
                f"{pairs.source} lists only pairs with matches, and leaves out {unlisted:,} "
                "others. If those could have matched, list them with 0 matches, or set "
                'spec.unlisted_pairs = "zero". If they could not, set it to "unavailable".'
            )
        if unlisted > 0:
            self.notes.append(f"The {unlisted:,} pairs that are not listed are unavailable.")
        return "unavailable"

    def _check_availability(self) -> None:
        (_, _, pairs, distances), matched = self.tables, self.matches > 0
        if (wrong := matched & ~self.usable_pairs).any():
            column = self.available_columns[0]
            problem = f"a match in an unavailable pair. Correct it or {column!r}."
            raise pairs.error(self.columns.matches, wrong, problem)
        if distances is None:
            return
        endpoints = self._home[self.pair_type], self._office[self.pair_physician]
        wrong = matched & (self._distance_rows(*endpoints) < 0)
        if self._offices is not None:
            for row in self._offices.others.keys() & set(self.pair_physician[wrong].tolist()):
                hers = wrong & (self.pair_physician == row)
                homes = self.location_names[endpoints[0][hers]]
                wrong[hers] = self._offices.nearest(homes, row) < 0
        if wrong.any():
            origin, destination = (
                self.location_names[endpoint[wrong][0]] for endpoint in endpoints
            )
            column = self.available_columns[1]
            raise pairs.error(
                self.columns.matches,
                wrong,
                f"a match in an unavailable pair. {distances.source} has no row from {origin!r} "
                f"to {destination!r}{f' with {column} = 1' if column else ''}: add it. List both "
                "directions, and each location to itself.",
            )

    def _layouts(self) -> list[MarketLayout]:
        groups = [pd.Series(np.arange(len(m))).groupby(m).indices for m in self._markets]
        layouts, nobody = [], np.zeros(0, dtype=np.int64)
        for name in sorted(groups[0].keys() | groups[1].keys()):
            types, physicians, pairs = (group.get(name, nobody) for group in groups)
            types = types[self.count[types] > 0]
            physicians = physicians[self.capacity[physicians] > 0]
            if not (len(types) and len(physicians)):
                table = self.tables.physician if len(types) else self.tables.patient
                raise InputError(
                    f"{table.source} has nobody in market {name!r}. Check the market's label, or "
                    "remove it from the other table."
                )
            if len(types) * len(physicians) > MOST_PAIRS:
                raise InputError(
                    f"Market {name!r} has {len(types) * len(physicians):,} pairs, and the limit is "
                    f"{MOST_PAIRS:,}. Merge patient types, or split the market."
                )
            types = types[np.argsort(self.type_ids[types])]
            physicians = physicians[np.argsort(self.physician_ids[physicians])]
            layouts.append(self._layout(name, types, physicians, pairs))
        for totals, what in (
            (self.count, "empty types"),
            (self.capacity, "physicians of capacity 0"),
        ):
            if not totals.all():
                self.notes.append(f"{(totals == 0).sum():,} {what} play no part.")
        if not self.market_columns:
            self.notes.append("There is no market column, so all rows are one market.")
        return layouts

    def _layout(self, name: str, types: Ints, physicians: Ints, pairs: Ints) -> MarketLayout:
        row = pd.Index(types).get_indexer(self.pair_type[pairs])
        column = pd.Index(physicians).get_indexer(self.pair_physician[pairs])
        kept, pair_rows = (row >= 0) & (column >= 0), np.full((len(types), len(physicians)), -1)
        pair_rows[row[kept], column[kept]] = pairs[kept]
        available = np.where(pair_rows >= 0, self.usable_pairs[pair_rows], self._unlisted == "zero")
        locations = home = office = np.zeros(0, dtype=np.int64)
        distance_rows = None
        if self.location_column is not None:
            both = np.concatenate([self._home[types], self._office[physicians]])
            locations, codes = np.unique(both, return_inverse=True)
            home, office = np.split(codes, [len(types)])
        destination: Ints = office
        if self._routes is not None:
            distance_rows, destination = self._destinations(locations, physicians, office)
            available &= distance_rows[np.ix_(home, destination)] >= 0
        year = self._year(name, types, physicians)
        return MarketLayout(
            name,
            year,
            types,
            physicians,
            pair_rows,
            available,
            locations,
            home,
            office,
            destination,
            distance_rows,
        )

    def _destinations(self, locations: Ints, physicians: Ints, office: Ints) -> tuple[Ints, Ints]:
        """A market's `distance_rows` and `destination`, as `MarketLayout` describes them."""
        columns, destination = [self._distance_rows(locations[:, None], locations)], office.copy()
        if self._offices is not None:
            several = np.flatnonzero(np.isin(physicians, list(self._offices.others)))
            destination[several] = len(locations) + np.arange(len(several))
            origins = self.location_names[locations]
            columns += [self._offices.nearest(origins, row) for row in physicians[several]]
        return np.column_stack(columns), destination

    @cached_property
    def _years(self) -> Labels:
        """The year in each row of the patients' table or, if it has none, of the physicians'."""
        assert self.year_column is not None
        table, used = self.tables.patient, self.count > 0
        if self.year_column not in table:
            table, used = self.tables.physician, self.capacity > 0
        years = np.full(len(table), "", dtype=object)
        years[used] = table.take(used).ids(self.year_column)
        return years

    def _year(self, name: str, types: Ints, physicians: Ints) -> str:
        """The market's year, or an empty text if there is no year column."""
        column, (patients, physician_table, _, _) = self.year_column, self.tables
        if column is None:
            return ""
        table, rows = (patients, types) if column in patients else (physician_table, physicians)
        years = self._years[rows]
        if (other := years != years[0]).any():
            raise table.take(rows).error(
                column,
                other,
                f'market {name!r} has more than one year. Write market = ["region", '
                f'"{column}"] under [columns], with your own column of regions.',
            )
        return str(years[0])


def market_columns(columns: Columns, *tables: Table) -> tuple[str, ...]:
    """The columns that name a market. There are none if all rows are one market."""
    if columns.market_columns:
        return columns.market_columns
    return ("market",) if if_present("market", *tables) else ()


def market_labels(table: Table, columns: tuple[str, ...]) -> Labels:
    """Each row's market: its values in those columns, joined by a slash."""
    labels = [table.ids(column) for column in columns]
    if not labels:
        return np.full(len(table), ONLY_MARKET, dtype=object)
    if len(labels) == 1:
        return labels[0]
    codes, distinct = pd.MultiIndex.from_arrays(labels).factorize()
    names = np.array(["/".join(parts) for parts in distinct], dtype=object)
    if len(set(names)) < len(names):
        raise InputError(f"{table.source}: two markets read alike when joined by /. Rename one.")
    return names[codes]
