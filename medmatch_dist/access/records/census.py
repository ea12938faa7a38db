"""People who left no claim: those seen in other years, and those only the census counts."""

from typing import Literal

import numpy as np
import pandas as pd

from medmatch_dist.access.records.step import WEIGHT, Records, Step
from medmatch_dist.errors import InputError, listing
from medmatch_dist.settings import Names


def _check_unmatched(records: Records) -> None:
    if records.columns.physician in records["people"]:
        raise InputError('It adds people, so it must come before the "matches" step.')


class AdjacentYears(Step):
    """A person's added row copies the next year's, or else the last."""

    kind: Literal["adjacent_years"] = "adjacent_years"
    needs: Literal["both", "either"] = "both"

    def apply(self, records: Records) -> None:
        _check_unmatched(records)
        people, person = records["people"], records.columns.person
        years, sources, targets = records.years(people), [], []
        for step in (-1, 1)[: 1 + (self.needs == "either")]:
            absent = (records.rows_of("people", person, people, step) < 0) & np.isin(
                years + step, years
            )
            beyond = records.rows_of("people", person, people, 2 * step) >= 0
            if self.needs == "both":
                absent &= beyond
            elif step == 1:
                absent &= ~beyond
            sources.append(np.flatnonzero(absent))
            targets.append(years[absent] + step)
        rows = np.concatenate(sources)
        added = people.frame.iloc[rows].copy()
        added[people.named(records.year)] = np.concatenate(targets)
        records.append_people(added, people.rows[rows])
        records.count("person-years added", len(rows))


class Census(Step):
    """One weighted row for each cell's people beyond those on record."""

    kind: Literal["census"] = "census"
    by: Names
    count: str = "count"

    def apply(self, records: Records) -> None:
        _check_unmatched(records)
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
        filled = pd.DataFrame(
            [np.interp(years, *_known(row)) for _, row in wide.iterrows()],
            wide.index,
            pd.Index(years, name=year),
        ).stack()
        recorded = (
            pd.Series(records.weights, pd.MultiIndex.from_frame(seen)).groupby([*keys, year]).sum()
        )
        rest = (filled - recorded.reindex(filled.index, fill_value=0)).round()
        records.count("people added", rest[rest > 0].sum())
        records.count("people on record beyond their cell's count", -rest[rest < 0].sum() + 0.0)
        outside = (years < wide.columns.min()) | (years > wide.columns.max())
        records.count("years outside the censuses, which take the nearest", outside.sum())
        if gaps := int(wide.isna().to_numpy().sum()):
            records.count("cells that a census lacks, filled from the other censuses", gaps)
            records.warnings.append(
                f"{census.source} lists some cells in one census and not in another. Their counts "
                "are taken from the censuses that list them. If such a cell was empty, list it "
                "with a count of 0."
            )

        added = rest[rest > 0].rename(WEIGHT).reset_index()
        added[records.columns.person] = [f"(census {k})" for k in range(len(added))]
        for column in people.frame.columns.difference(
            [people.named(n) for n in added if n in people]
        ):
            added[column] = self._shared(records, column, added)
        if WEIGHT not in people:
            records.add("people", WEIGHT, 1.0)
        records.append_people(added, np.zeros(len(added), dtype=np.int64))

    def _shared(self, records: Records, column: str, added: pd.DataFrame) -> object:
        """A column's value where it is one for a location and year, or for a cell. Else missing."""
        people = records["people"].fresh()
        for keys in [records.location], [records.location, records.year], list(self.by):
            index = [people.text(key) for key in keys]
            if keys and (pd.Series(people.text(column)).groupby(index).nunique() == 1).all():
                values = dict(zip(zip(*index, strict=True), people.text(column), strict=True))
                return [values.get(tuple(map(str, row))) for row in added[keys].to_numpy()]
        return None


def _known(row: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    row = row.dropna()
    return row.index.to_numpy(float), row.to_numpy(float)
