"""The respondents behind the rows of the shortage model's tables, which `min_cell` needs.

The base cells are each market's respondents in each year, and those who were invited there and did
not answer. Without a survey no table rests on people.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Flags, Ints
from medmatch_dist.shortage.model import Model
from medmatch_dist.workflow.people import People, RowGroups, members_by_code

_TOPICS = ("markets",)


def of_groups(model: Model, groups: Sequence[Flags | Ints], **options: Any) -> list[RowGroups]:
    """Rows that each add up or average a group of the model's markets."""
    if model.responses is None:
        return []
    return [RowGroups(_invited(model).among(model.surveyed), groups, topics=_TOPICS, **options)]


def of_everyone(model: Model, table: pd.DataFrame, **options: Any) -> list[RowGroups]:
    """Rows that are each of all the markets."""
    return of_groups(model, [np.arange(len(model.table))] * len(table), **options)


def of_named_groups(
    model: Model, table: pd.DataFrame, groups: Mapping[str, Flags]
) -> list[RowGroups]:
    """Rows whose column ``group`` names one of these.

    A sum of logs or of rates, beside the same sum in people, can be solved for two hidden markets.
    """
    twice = ("quantity", "expected_demand", "expected_supply") if "people" in table else ()
    return of_groups(model, [groups[name] for name in table["group"]], spreads=twice)


def of_markets(model: Model, table: pd.DataFrame, chosen: Flags | None = None) -> list[RowGroups]:
    """Rows of one market each: in their ``year`` or, without one, in all its `chosen` years."""
    if model.responses is None:
        return []
    keys = [key for key in model.ids if key in table]
    rows = np.arange(len(model.table)) if chosen is None else np.flatnonzero(chosen)
    found = defaultdict(set)
    for ids in model.ids, model.dated({"": model.ids})[""]:  # a table may have either spelling
        for row, key in zip(rows, ids[keys].iloc[rows].itertuples(index=False), strict=True):
            found[key].add(row)
    members = {key: np.array(sorted(own)) for key, own in found.items()}
    return of_groups(model, [members[key] for key in table[keys].itertuples(index=False)])


def of_own_tables(model: Model, tables: Mapping[str, pd.DataFrame]) -> dict[str, list[RowGroups]]:
    """The people behind the tables of the data and of the estimate."""
    people = {
        name: of_markets(model, tables[name])
        for name in ("markets", "shortage", "shortage_map")
        if name in tables
    }
    if "totals" in tables:
        people["totals"] = of_named_groups(model, tables["totals"], model.groups_by_year())
    if "maxima" in tables:
        sums = "in_shortage", "excess_demand", "excess_people"
        people["maxima"] = of_everyone(model, tables["maxima"], columns=sums)
    if "response_weights" in tables and (responses := model.responses) is not None:
        invited = members_by_code(np.tile(responses.year, 2))
        answered = members_by_code(responses.year)
        people["response_weights"] = [RowGroups(_invited(model), invited, answered)]
        logit = tables["response_model"]
        by_year = dict(zip(responses.years, invited, strict=True))
        everyone = np.arange(2 * len(responses.year))
        groups = [by_year.get(year, everyone) for year in logit.get("year", [""] * len(logit))]
        people["response_model"] = [
            RowGroups(_invited(model), groups, columns=("observations",), hides_small_rows=True)
        ]
    return people


def _invited(model: Model) -> People:
    """Those who answered in each market, with any that are left out, and then those who did not."""
    responses = model.responses
    assert responses is not None
    count = len(responses.year)
    cell = responses.market + count * ~responses.responded
    return People.in_cells("respondents", np.bincount(cell, minlength=2 * count))
