"""The patients and physicians behind the rows of the access model's tables, for `min_cell`.

The patients' base cells are the observed matches of each type with each physician, and each type's
patients who have no physician. The physicians' are single physicians in single markets.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.access.data.market import Market
from medmatch_dist.access.model import Model
from medmatch_dist.arrays import Ints
from medmatch_dist.workflow.people import (
    SAMPLE_SIZES,
    Members,
    People,
    RowGroups,
    Sentence,
    members_by_code,
    nobody,
    positions,
)

CARE, TRAITS = "care", "traits"
"""The topics of rows: who has a physician, and the means of people's other characteristics."""

_HEAD_COUNTS = "added|left out|matched|with a claim|in the regression|beyond their cell"


class Patients:
    """The patients of some markets, whose types, physicians and matches are numbered in turn.

    Attributes:
        matches: They have one unit for each pair with a match, in the order of `numpy.nonzero`.
        panels: They have one unit for each physician.
    """

    def __init__(self, model: Model, markets: Sequence[Market]) -> None:
        self._markets = markets
        sizes = np.array([[*m.matches.shape, np.count_nonzero(m.matches)] for m in markets])
        firsts = dict(zip((m.name for m in markets), sizes.cumsum(axis=0) - sizes, strict=True))
        cells, units = [], []
        for market in model.markets.values():
            types, physicians = np.nonzero(market.matches)
            unmatched = np.maximum(market.patients - market.matches.sum(axis=1), 0.0)
            cells += [market.matches[types, physicians], unmatched]
            own = np.full((3, len(types) + len(unmatched)), -1)
            if market.name in firsts:
                first_type, first_physician, first_pair = firsts[market.name]
                # Type t is two units: 2t for those with a physician, and 2t + 1 for the others.
                own[0] = 2 * first_type + np.append(2 * types, 2 * np.arange(len(unmatched)) + 1)
                own[1, : len(types)] = first_physician + physicians
                own[2, : len(types)] = first_pair + np.arange(len(types))
            units.append(own)
        self._types, self.panels, self.matches = (
            People("patients", np.concatenate(cells), unit) for unit in np.hstack(units)
        )
        self.everyone = np.arange(sizes[:, 0].sum())

    def of_types(
        self,
        groups: Sequence[Members],
        parts: Sequence[Members | None] | None = None,
        **options: Any,
    ) -> RowGroups:
        """Rows that are each of a group of types, and may give the size of a part of it."""
        some = None if parts is None else _units(parts, (0, 1))
        return RowGroups(self._types, _units(groups, (0, 1)), some, **options)

    def with_care(self, groups: Sequence[Members], **options: Any) -> RowGroups:
        """Rows that each say how many of a group of types have no physician."""
        options = {"topics": (CARE,)} | options
        return RowGroups(self._types, _units(groups, (0, 1)), _units(groups, (1,)), **options)

    def with_physician(self, groups: Sequence[Members], **options: Any) -> RowGroups:
        """Rows that are each of those in a group of types who have a physician."""
        return RowGroups(self._types, _units(groups, (0,)), **options)

    def by_market(self) -> list[Ints]:
        sizes = [len(market.patients) for market in self._markets]
        return members_by_code(np.repeat(np.arange(len(sizes)), sizes))

    def by_location(self, model: Model, table: pd.DataFrame) -> list[Ints]:
        """The types in each row's ``market`` and ``location``."""
        found: dict[tuple[str, str], Ints] = {}
        for market, types in zip(self._markets, self.by_market(), strict=True):
            names = model.sample.location_names[market.locations].astype(str)
            homes = members_by_code(market.home, len(names))
            found |= {(market.name, k): types[own] for k, own in zip(names, homes, strict=True)}
        return [found[key] for key in zip(table["market"], table["location"], strict=True)]


def _units(groups: Sequence[Any], offsets: tuple[int, ...]) -> list[Any]:
    """Turn groups of types into groups of their units. A group that recurs is turned once."""
    distinct = {id(group): group for group in groups if group is not None}
    made = {key: (2 * positions(g)[:, None] + offsets).ravel() for key, g in distinct.items()}
    return [made.get(id(group)) for group in groups]


def physicians(model: Model, rows: Ints) -> People:
    """The physicians in these `rows` of their table, each counted once in each market."""
    every = model.sample.physician_rows_of(model.markets)
    return People("physicians", np.ones(len(every)), every).among(rows)


def physicians_by_market(model: Model, **options: Any) -> RowGroups:
    sizes = [len(market.capacity) for market in model.markets.values()]
    groups = members_by_code(np.repeat(np.arange(len(sizes)), sizes))
    return RowGroups(People.in_cells("physicians", np.ones(sum(sizes))), groups, **options)


def of_own_tables(model: Model, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[RowGroups]]:
    """The people behind the tables of the data and of the estimate."""
    patients, sample = Patients(model, list(model.markets.values())), model.sample
    by_market = dict(zip(model.markets, patients.by_market(), strict=True))
    estimated = [market.name for market in model.estimated]
    every = sample.physician_rows_of(model.markets)
    doctors = physicians(model, every)
    supply = "physicians", "available_pairs", "capacity"
    people = {
        "markets": [
            patients.with_care(list(by_market.values())),
            physicians_by_market(model, columns=supply, is_public=True),
        ],
        SAMPLE_SIZES: [
            patients.of_types(
                [patients.everyone, np.concatenate([by_market[name] for name in estimated])],
                rows=[Sentence.PEOPLE] * 2,
            ),
            RowGroups(
                doctors,
                [np.arange(len(every)), np.isin(every, sample.physician_rows_of(estimated))],
                rows=[Sentence.PHYSICIANS] * 2,
                is_public=True,
            ),
        ],
    }
    if "waiting" in tables:  # the digits of a share can show what it is a share of
        of_estimation = [np.concatenate([by_market[name] for name in estimated])] * 2
        people["waiting"] = [patients.with_care(of_estimation, columns=("share_of_matches",))]
    if "payment_tastes" in tables and (payment := model.payment) is not None:
        groups = [payment.paid_by == name for name in tables["payment_tastes"]["payment_model"]]
        people["payment_tastes"] = [
            RowGroups(
                physicians(model, payment.rows), groups, spreads=("std", "median"), topics=(TRAITS,)
            )
        ]
    return people | _of_preparation(patients, tables)


def _of_preparation(
    patients: Patients, tables: Mapping[str, pd.DataFrame]
) -> dict[str, list[RowGroups]]:
    """The reports of the steps that built the data, and of dropped rows.

    They count people who are not all in the model's tables, so they cannot be written in its base
    cells. But they lead to its totals, and may be of the same people, so they are treated as such.
    """
    people: dict[str, list[RowGroups]] = {}

    def of_everyone(name: str, **options: Any) -> None:
        count = len(options.get("rows", tables[name]))
        people.setdefault(name, []).append(
            patients.with_care([patients.everyone] * count, **options)
        )

    if "preparation" in tables:
        rows = np.flatnonzero(tables["preparation"]["what"].str.contains(_HEAD_COUNTS))
        of_everyone("preparation", rows=rows, chain="preparation", topics=())
    if "connections" in tables:
        shares = "matches", "in_market", "in_sample"
        of_everyone("connections", chain="preparation", spreads=shares)
    if "expected_sample" in tables:
        of_everyone("expected_sample", chain="expected", spreads=("mean", "sd"))
        of_everyone(
            "expected_sample", columns=("count", "mean", "sd"), chain="preparation", topics=()
        )
        of_everyone("expected", columns=("observations",), chain="preparation", topics=())
    if "payment_rules" in tables:
        people["payment_rules"] = [nobody(len(tables["payment_rules"]), chain="payment rules")]
    return people
