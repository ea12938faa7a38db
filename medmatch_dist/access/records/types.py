"""Steps that group people into patient types, and so make the patients' and pairs' tables."""

import itertools
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from medmatch_dist import limits
from medmatch_dist.access.data.sample import market_labels
from medmatch_dist.access.records.step import Records, RecordsStep, prepared_table
from medmatch_dist.arrays import Flags, Floats, Ints, Labels
from medmatch_dist.errors import InputError
from medmatch_dist.settings import Finite, Names


def _market_columns(records: Records) -> tuple[str, ...]:
    if not records.columns.market_columns and "market" not in records["people"]:
        raise InputError('Say what a market is, as in market = ["region", "year"] under [columns].')
    return records.columns.market_columns or ("market",)


def markets_of(records: Records, name: str) -> Labels:
    return market_labels(records[name], _market_columns(records))


def matched_in_other_market(records: Records, physician_row: Ints) -> Flags:
    """Flag the people whose physician, given by her row or -1, is not in their own market."""
    homes, offices = markets_of(records, "people"), markets_of(records, "physicians")
    return (physician_row >= 0) & (homes != offices[physician_row])


class Bins(RecordsStep):
    """Adds a column to `people` that sorts a number, such as age, into bins.

    Whole edges give labels such as "15-34", and others give labels such as "1.5 to 2.5". The last
    bin has no upper end, and a label such as "65+".
    """

    kind: Literal["bins"] = "bins"
    column: str = Field(description="The people's column to sort into bins.")
    edges: Annotated[
        tuple[Finite, ...], Field(strict=False, min_length=2, max_length=limits.LEVELS)
    ] = Field(
        description="The lowest value of each bin, in rising order. A value below the first is an "
        "error."
    )
    name: str | None = Field(
        default=None,
        description="The name of the new column. If you leave it out, a column `age` gives "
        "`age_group`.",
    )

    def apply(self, records: Records) -> None:
        people, edges = records["people"], self.edges
        if (np.diff(edges) <= 0).any():
            raise InputError("prepare.edges must rise. Put them in order.")
        values = people.numbers(self.column)
        if (low := values < edges[0]).any():
            raise people.error(self.column, low, "below the first edge. Lower that.")
        is_whole = all(float(edge).is_integer() for edge in edges)
        labels = [
            f"{a:.0f}-{b - 1:.0f}" if is_whole else f"{a:g} to {b:g}"
            for a, b in itertools.pairwise(edges)
        ]
        chosen = np.array([*labels, f"{edges[-1]:g}+"])[np.searchsorted(edges, values, "right") - 1]
        records.add("people", self.name or f"{self.column}_group", chosen)
        records.count(f"bins of {self.column}", len(edges))


class Types(RecordsStep):
    """Groups people into patient types, and so makes the model's tables `patients` and `pairs`.

    A type is the people of one market who have the same location and traits. People whose physician
    is in another market are left out. The step must come after `matches`.
    """

    kind: Literal["types"] = "types"
    by: Names = Field(description="The people's columns that define a type, beside its location.")
    split: str | None = Field(
        default=None,
        description="A people's column at whose median each type is split in two. For a column "
        "`x`, the new column `high_x` marks the upper half. If you leave it out, no type is "
        "split.",
    )
    means: Names = Field(
        default=(),
        description="The people's columns whose means over each type become columns of `patients`.",
    )
    years: Annotated[tuple[int, ...], Field(strict=False)] = Field(
        default=(), description="The years to make types for. If you list none, all are used."
    )

    def apply(self, records: Records) -> None:
        if records.tables.keys() & {"patients", "pairs"}:
            raise InputError("It makes the patients and pairs tables. Remove them from [data].")
        columns, physician_row = records.columns, records.physicians_of_people()
        is_outside = matched_in_other_market(records, physician_row)
        years = records.years(records["people"])
        if absent := set(self.years) - set(years):
            year = min(absent)
            raise InputError(f"prepare.years: nobody is on record in {year}. Remove it.")
        in_years = np.isin(years, self.years or years)
        records.count_people("people of other years, left out", ~in_years)
        records.count_people("people matched in another market, left out", in_years & is_outside)
        # In the order of their ids, so that row order changes no rounding.
        order = np.argsort(records["people"].ids(columns.person), kind="stable")
        rows = order[(in_years & ~is_outside)[order]]
        people, weights = records["people"].take(rows), records.weights[rows]

        market = list(dict.fromkeys([*_market_columns(records), records.year]))
        traits = [
            name for name in dict.fromkeys([records.location, *self.by]) if name not in market
        ]
        frame = pd.DataFrame({name: people.labels(name) for name in [*market, *traits]})
        if self.split is not None:
            cells = frame.groupby(list(frame)).ngroup().to_numpy()
            values = people.numbers(self.split)
            traits.append(f"high_{self.split}")
            frame[traits[-1]] = np.where(values > _medians(cells, values, weights)[cells], "1", "0")
        distinct = frame.groupby(traits).ngroup()
        frame.insert(len(market), columns.type, "T" + (distinct + 1).astype(str).str.zfill(6))
        groups = frame.groupby(list(frame))
        codes, patients = groups.ngroup().to_numpy(), groups.size().index.to_frame(index=False)
        patients[columns.count] = counts = np.bincount(codes, weights)
        for name in self.means:
            if name in patients:
                raise InputError(f"{name!r} defines the types, so remove it from prepare.means.")
            patients[name] = np.bincount(codes, weights * people.numbers(name)) / counts
        keys = [*market, columns.type, columns.physician]
        frame[columns.physician], frame[columns.matches] = people.text(columns.physician), weights
        pairs = frame[physician_row[rows] >= 0].groupby(keys)[columns.matches].sum().reset_index()
        records.tables |= {
            "patients": prepared_table(patients, "patients", people),
            "pairs": prepared_table(pairs, "pairs", people),
        }
        records.count("types", len(patients))


def _medians(cells: Ints, values: Floats, weights: Floats) -> Floats:
    """For each cell, the least value with at least half its weight at or below it."""
    order = np.lexsort([values, cells])
    totals = np.bincount(cells, weights)
    # A little less than half, so that rounding cannot decide a cell that divides exactly.
    halves = np.cumsum(totals) - totals / 2 - 1e-6 * weights.min()
    return values[order][np.searchsorted(np.cumsum(weights[order]), halves)]
