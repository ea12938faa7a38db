"""People who left no claim: those seen in other years, and those only the census counts."""

from typing import Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist.access.records.step import WEIGHT, Records, RecordsStep
from medmatch_dist.errors import InputError, listing
from medmatch_dist.settings import Names


def _check_before_matches(records: Records) -> None:
    if records.columns.physician in records["people"]:
        raise InputError('It adds people, so it must come before the "matches" step.')


class AdjacentYears(RecordsStep):
    """Adds a person to a year without claims if she is on record in the years around it.

    The added row is a copy of her next year's or, failing that, of her previous year's. The step
    must come before `matches`.
    """

    kind: Literal["adjacent_years"] = "adjacent_years"
    needs: Literal["both", "either"] = Field(
        default="both",
        description="Whether she must be on record in both of the neighbouring years, or in either "
        "of them.",
    )

    def apply(self, records: Records) -> None:
        _check_before_matches(records)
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
        records.append_people(added, people.rows[rows])
        records.count("person-years added", len(rows))


class Census(RecordsStep):
    """Adds the people whom the census counts but the records lack. They have no physician.

    A cell is a location with one value of each column in `by`. The step adds one weighted row to
    `people` for each cell and year that is short of people. Counts are interpolated between
    censuses, and the result is rounded to whole people. A cell that one census lacks is filled from
    the others, with a warning. The step must come before `matches`.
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
        records.count("people added", unrecorded[unrecorded > 0].sum())
        records.count(
            "people on record beyond their cell's count", -unrecorded[unrecorded < 0].sum() + 0.0
        )
        outside = (years < wide.columns.min()) | (years > wide.columns.max())
        records.count("years outside the censuses, which take the nearest", outside.sum())
        if gaps := int(wide.isna().to_numpy().sum()):
            records.count("cells that a census lacks, filled from the other censuses", gaps)
            records.warnings.append(
                f"{census.source} lists some cells in one census and not in another. Their counts "
                "are taken from the censuses that list them. If such a cell was empty, list it "
                "with a count of 0."
            )

        added = unrecorded[unrecorded > 0].rename(WEIGHT).reset_index()
        added[records.columns.person] = [f"(census {k})" for k in range(len(added))]
        for column in people.frame.columns.difference(
            [people.named(n) for n in added if n in people]
        ):
            added[column] = self._common_values(records, column, added)
        if WEIGHT not in people:
            records.add("people", WEIGHT, 1.0)
        records.append_people(added, np.zeros(len(added), dtype=np.int64))

    def _common_values(self, records: Records, column: str, added: pd.DataFrame) -> object:
        """A column's values for the added rows, or None if the records do not determine them.

        They do if the column is constant within a location, a location and year, or a cell.
        """
        people = records["people"].fresh()
        for keys in [records.location], [records.location, records.year], list(self.by):
            index = [people.text(key) for key in keys]
            if keys and (pd.Series(people.text(column)).groupby(index).nunique() == 1).all():
                values = dict(zip(zip(*index, strict=True), people.text(column), strict=True))
                return [values.get(tuple(map(str, row))) for row in added[keys].to_numpy()]
        return None


def _years_and_counts(row: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    row = row.dropna()
    return row.index.to_numpy(float), row.to_numpy(float)
