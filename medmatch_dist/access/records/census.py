"""People who left no claim: those seen in other years, and those only the census counts."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.places import Surroundings
from medmatch_dist.access.records.step import WEIGHT, Records, RecordsStep
from medmatch_dist.access.warning_kinds import data as kinds
from medmatch_dist.arrays import Flags
from medmatch_dist.data.table.cells import column_key
from medmatch_dist.errors import InputError, listing
from medmatch_dist.settings import Names


def _check_before_matches(records: Records) -> None:
    if records.columns.physician in records["people"]:
        raise InputError('It adds people, so it must come before the "matches" step.')


def _other_columns(records: Records, names: list[str]) -> list[str]:
    """The people's columns, apart from those with these names and any that share a name."""
    columns = pd.Index(records["people"].frame.columns).drop_duplicates(keep=False)
    return [name for name in columns if column_key(name) not in map(column_key, names)]


class AdjacentYears(RecordsStep):
    """Adds a person to a year without claims if she is on record in the years around it.

    The added row is a copy of her next year's or, failing that, of her previous year's. Her market,
    and any other column that describes the location or the year, take their values in the added
    year. The step must come before `census` and `matches`.
    """

    kind: Literal["adjacent_years"] = "adjacent_years"
    needs: Literal["both", "either"] = Field(
        default="both",
        description="Whether she must be on record in both of the neighbouring years, or in either "
        "of them.",
    )

    def apply(self, records: Records) -> None:
        _check_before_matches(records)
        if "census" in records.kinds:
            raise InputError('A "census" step has counted these people already. Put it after this.')
        people, person = records["people"], records.columns.person
        years, sources, targets = records.years(people), [], []
        # A row is copied to the year before it and, with "either", also to the year after. A year
        # between two rows is filled only once, from the later one.
        for shift in (-1, 1) if self.needs == "either" else (-1,):
            absent = records.rows_of("people", person, people, shift) < 0
            absent &= np.isin(years + shift, years)
            is_seen_beyond = records.rows_of("people", person, people, 2 * shift) >= 0
            if self.needs == "both":
                absent &= is_seen_beyond
            elif shift == 1:
                absent &= ~is_seen_beyond
            sources.append(np.flatnonzero(absent))
            targets.append(years[absent] + shift)
        rows = np.concatenate(sources)
        added = people.frame.iloc[rows].copy()
        added[people.named(records.year)] = np.concatenate(targets)
        keys = pd.DataFrame({records.year: np.concatenate(targets)})
        if records.location in people:
            keys[records.location] = people.text(records.location)[rows]
        surroundings = Surroundings(records, keys)
        for column in _other_columns(records, [*keys, person, WEIGHT]) if len(rows) else ():
            if (values := surroundings.values(column)) is not None:
                surroundings.check_known(column, values)
                added[column] = values
        records.count_people("person-years added", rows)
        records.append_people(added, people.rows[rows])


class Census(RecordsStep):
    """Adds the people whom the census counts but the records lack. They have no physician.

    A cell is a location with one value of each column in `by`. The step adds one weighted row to
    `people` for each cell and year that is short of people. Counts are interpolated between
    censuses, and the result is rounded to whole people. A cell that one census lacks is filled from
    the others, with a warning. A location with no claims gets its market from `locations`. The step
    must come before `matches`.
    """

    kind: Literal["census"] = "census"
    by: Names = Field(
        description="The traits that define a cell of the census, beside its location. The tables "
        "`census` and `people` must both have them."
    )
    count: str = Field(
        default="count",
        description="The column of `census` that holds the number of people in the cell.",
    )

    def apply(self, records: Records) -> None:
        _check_before_matches(records)
        census, people = records["census"], records["people"]
        keys, year = list(dict.fromkeys([records.location, *self.by])), records.year
        counts = pd.DataFrame({key: census.labels(key) for key in keys})
        counts[year] = records.years(census)
        if (twice := counts.duplicated(keep=False).to_numpy()).any():
            raise census.error(self.count, twice, "a cell is listed twice in a year. Keep one row.")
        numbers = census.numbers(self.count)
        if (numbers < 0).any():
            raise census.error(self.count, numbers < 0, "negative. Give 0 or more.")
        wide = pd.Series(numbers, pd.MultiIndex.from_frame(counts)).unstack(year)
        seen = pd.DataFrame({key: people.labels(key) for key in keys})
        known = pd.MultiIndex.from_frame(wide.index.to_frame())
        if (unknown := ~pd.MultiIndex.from_frame(seen).isin(known)).any():
            cell = listing(seen[unknown].iloc[0])
            raise people.error(keys[-1], unknown, f"{census.source} has no cell {cell}. Add it.")
        seen[year] = records.years(people)
        years = np.unique(seen[year])
        interpolated = pd.DataFrame(
            [np.interp(years, *_years_and_counts(row)) for _, row in wide.iterrows()],
            wide.index,
            pd.Index(years, name=year),
        ).stack()
        recorded = (
            pd.Series(records.weights, pd.MultiIndex.from_frame(seen)).groupby([*keys, year]).sum()
        )
        unrecorded = (interpolated - recorded.reindex(interpolated.index, fill_value=0)).round()
        unrecorded = unrecorded[_in_study(records, unrecorded, seen)]
        records.count("people added", unrecorded[unrecorded > 0].sum())
        records.count(
            "people on record beyond their cell's count", -unrecorded[unrecorded < 0].sum() + 0.0
        )
        outside = (years < wide.columns.min()) | (years > wide.columns.max())
        records.count("years outside the censuses, which take the nearest", outside.sum())
        if gaps := int(wide.isna().to_numpy().sum()):
            records.count("cells that a census lacks, filled from the other censuses", gaps)
            records.warnings.append(kinds.CENSUS_LACKS_CELLS(census=census.source))

        added = unrecorded[unrecorded > 0].rename(WEIGHT).reset_index()
        surroundings = Surroundings(records, added[[*keys, year]])
        added[records.columns.person] = [f"(census {k})" for k in range(len(added))]
        for column in _other_columns(records, list(added)) if len(added) else ():
            added[column] = values = surroundings.values(column, self.by)
            if values is not None:
                surroundings.check_known(column, values)
            else:
                records.advice_on_blanks[column] = (
                    f"The people whom the census adds, who are called row 0, have no {column}. Add "
                    "it to the census and to that step's by, or do without it."
                )
        if WEIGHT not in people:
            records.add("people", WEIGHT, 1.0)
        records.append_people(added, np.zeros(len(added), dtype=np.int64))


def _in_study(records: Records, unrecorded: pd.Series, seen: pd.DataFrame) -> Flags:
    """Flag the census's cells whose location has people on record, or is in any ``locations``.

    It warns of the locations with no records that only one of the two tables has.
    """
    if "locations" not in records.tables:
        return np.ones(len(unrecorded), dtype=bool)
    census, locations, place = records["census"], records["locations"].fresh(), records.location
    study = pd.DataFrame({place: locations.ids(place)})
    if records.year in locations:
        study[records.year] = records.years(locations)
        study = study[study[records.year].isin(seen[records.year])]
    cells = unrecorded.index.to_frame(index=False)[list(study)]
    if uncounted := sorted(set(study[place]) - set(cells[place])):
        records.count("locations of the study that the census lacks", len(uncounted))
        records.warnings.append(
            kinds.CENSUS_LACKS_LOCATION(
                census=census.source,
                locations=listing(map(repr, uncounted)),
                table=locations.source,
            )
        )
    known = pd.MultiIndex.from_frame(pd.concat([study, seen[list(study)].drop_duplicates()]))
    is_inside = pd.MultiIndex.from_frame(cells).isin(known)
    if (is_lost := ~is_inside & (unrecorded > 0).to_numpy()).any():
        records.count("people outside the study's locations, left out", unrecorded[is_lost].sum())
        lost = (" in ".join(map(repr, row)) for row in cells[is_lost].to_numpy(object))
        records.warnings.append(
            kinds.CENSUS_OTHER_LOCATIONS(
                census=census.source, locations=listing(dict.fromkeys(lost)), table=locations.source
            )
        )
    return is_inside


def _years_and_counts(row: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    row = row.dropna()
    return row.index.to_numpy(float), row.to_numpy(float)
