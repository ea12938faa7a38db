"""What the access model's analyses share: their markets, and groups of patients."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field

from medmatch_dist import limits
from medmatch_dist.access.analyses.shared.context import AccessContext
from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.access.people import Patients
from medmatch_dist.arrays import Flags, Floats, Ints
from medmatch_dist.data.roles import market_names
from medmatch_dist.data.table import Table, in_order
from medmatch_dist.errors import InputError
from medmatch_dist.settings import MarketNames, Names, Settings
from medmatch_dist.workflow.analysis import AtParameters, Findings, Simulation
from medmatch_dist.workflow.people import members_by_code

EVERYONE = "all"
Compute = Callable[[AccessContext], Findings]
"""The part of an analysis that runs once the parameters are known."""

PatientGroups = Annotated[
    Names,
    Field(
        description="The patients' columns to group by. With several, each combination of their "
        "values is a group. The group `all` is always reported."
    ),
]


def _check_draws(draws: int) -> int:
    if 0 < draws < 10:
        raise InputError("analysis.draws is too few for an error. Give 0, or at least 10.")
    return draws


class WithMarkets(Settings):
    """The keys that limit an analysis to some `markets` and `years`."""

    markets: MarketNames = Field(
        default=(),
        description="The markets to report and to add up. If you list none, all are used. This "
        "choice changes no single market's figures.",
    )
    years: MarketNames = Field(
        default=(), description="The years to report and to add up. If you list none, all are used."
    )

    def chosen_markets(self, model: Model) -> list[Market]:
        every = list(model.markets.values())
        names = market_names(self.markets, list(model.markets), "analysis.markets")
        years = market_names(self.years, sorted({m.year for m in every}), "analysis.years", "year")
        chosen = [
            m for m in every if (not names or m.name in names) and (not years or m.year in years)
        ]
        if not chosen:
            raise InputError("None of analysis.markets is in analysis.years. Remove one key.")
        return chosen


class OnMarkets(AtParameters, WithMarkets):
    """An analysis that needs parameters, of the chosen markets or by default of all of them."""

    draws: Annotated[int, Field(ge=0, le=limits.REPETITIONS), AfterValidator(_check_draws)] = Field(
        default=50,
        description="The number of draws of the parameters, which must be 0 or at least 10. A "
        "standard error is the standard deviation over the draws, and an interval is the "
        "estimate plus or minus 1.96 of them. With 0 there are no intervals.",
    )

    @abstractmethod
    def prepare(self, model: Model) -> Compute:
        """Check the input, gather what the workers will need, and return the rest of the work."""

    def plan(self, model: Model) -> Simulation:
        compute = self.prepare(model)
        if model.payment is None:
            return Simulation(compute)
        # Tastes for revenue are provisional until the payment stage has run. Physicians who are
        # copied into other places must have the final ones, so they are gathered again then.
        return Simulation(lambda context: self.prepare(model)(context))


class Groups:
    """Patient types, grouped by their values in the columns `by`.

    In sums and tables, the first entry is for all patients, and each group follows.

    Attributes:
        codes: For each market, the number of each type's group.
        patients: Those of the markets, for saying who is behind a table's rows.
    """

    def __init__(self, model: Model, markets: Sequence[Market], by: Sequence[str]) -> None:
        layouts = {layout.name: layout for layout in model.sample.layouts}
        rows = [layouts[market.name].patient_rows for market in markets]
        table = model.sample.tables.patient.take(np.concatenate(rows))
        self._labels, codes = _group_codes(table, by)
        self.patients = Patients(model, markets)
        self._members = dict(
            zip(self._labels, [self.patients.everyone, *members_by_code(codes)], strict=False)
        )
        cuts = np.cumsum([len(part) for part in rows])[:-1]
        self.codes = {m.name: c for m, c in zip(markets, np.split(codes, cuts), strict=True)}
        self._patients = self.total(
            {m.name: by_group(self.codes[m.name], m.patients) for m in markets}
        )

    def total(self, parts: Mapping[str, Floats]) -> Floats:
        """Add up the markets' `by_group` sums. The groups are on the last axis."""
        shape = next(iter(parts.values())).shape[:-1]
        sums = np.zeros((*shape, max(len(self._labels), 2)))
        for name, part in parts.items():
            sums[..., 1 + np.unique(self.codes[name])] += part
        sums[..., 0] = sums.sum(axis=-1)
        return sums[..., : len(self._labels)]

    @property
    def frame(self) -> pd.DataFrame:
        return pd.DataFrame({"group": self._labels, "patients": self._patients})

    def members(self, table: pd.DataFrame) -> list[Ints]:
        """The types of each row's ``group``."""
        return [self._members[name] for name in table["group"]]

    def behind(self, findings: Findings) -> Findings:
        """The findings, with the patients behind each of their tables that has a ``group``."""
        for suffix, table in findings.tables.items():
            if "group" in table:
                findings.add_people(suffix, self.patients.of_types(self.members(table)))
        return findings

    def table(
        self, column: str, summaries: Mapping[str, pd.DataFrame], in_groups: bool = False
    ) -> pd.DataFrame:
        """Stack summaries that each have a row for every group, with their names in `column`.

        Each row starts with its group's name and size. With `in_groups`, the rows of one group
        stand together, and otherwise those of one summary do.
        """
        table = pd.concat(
            pd.concat([self.frame.assign(**{column: name}), summary], axis=1)
            for name, summary in summaries.items()
        )
        return (table.sort_index(kind="stable") if in_groups else table).reset_index(drop=True)


def _group_codes(table: Table, by: Sequence[str]) -> tuple[list[str], Ints]:
    """The groups' names after `EVERYONE`, and the number of each row's group, from 0."""
    columns = [table.labels(column) for column in by]
    if not columns:
        return [EVERYONE], np.zeros(len(table), dtype=np.int64)
    distinct = in_order(set(zip(*columns, strict=True)))
    codes = pd.MultiIndex.from_tuples(distinct).get_indexer(pd.MultiIndex.from_arrays(columns))
    return [EVERYONE, *(_label(by, values) for values in distinct)], codes


def members_by_group(table: Table, by: Sequence[str]) -> dict[str, Flags]:
    """Which rows of a table are in each group, after the group of all of them."""
    names, codes = _group_codes(table, by)
    return {name: (codes == k - 1) | (k == 0) for k, name in enumerate(names)}


def _label(columns: Sequence[str], values: Sequence[str]) -> str:
    return ", ".join(f"{column} {value}" for column, value in zip(columns, values, strict=True))


def by_group(codes: Ints, values: Floats) -> Floats:
    """Sum over the types, which are the last axis, within each group that the market has."""
    local = np.unique(codes, return_inverse=True)[1]
    sums = [np.bincount(local, row) for row in values.reshape(-1, len(codes))]
    return np.reshape(sums, (*values.shape[:-1], -1))
