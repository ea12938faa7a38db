"""Which markets may depend on each other, and so which standard errors a job gets by default."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Ints
from medmatch_dist.data.table import Table
from medmatch_dist.errors import InputError
from medmatch_dist.settings import is_left_open
from medmatch_dist.shortage.spec import Estimate
from medmatch_dist.shortage.warning_kinds import data as kinds
from medmatch_dist.warning import CodedWarning

_FEWEST_CLUSTERS, _FEW_CLUSTERS = 5, 30


class Dependence(NamedTuple):
    """The settings with the method filled in, and what `EstimationSetup` needs for it."""

    settings: Estimate
    clusters: Ints
    groupings: dict[str, Ints]
    notes: list[str]
    warnings: list[CodedWarning]


def dependence(table: Table, market_column: str | None, settings: Estimate) -> Dependence:
    column, notes, warnings = settings.cluster or market_column, [], []
    if column is None and settings.standard_errors == "cluster":
        raise InputError("There is no market column to cluster by. Set estimate.cluster.")
    named = dict.fromkeys(name for name in (market_column, column) if name)
    codes = {name: pd.factorize(table.ids(name), sort=True)[0] for name in named}
    clusters = np.arange(len(table)) if column is None else codes[column]
    count, method = clusters.max() + 1, settings.standard_errors
    if count < 2 and column is not None:
        raise InputError(f"{column!r} has one value, which is no set of clusters. Change it.")
    if is_left_open(settings, "standard_errors") and count < len(table):
        if count < _FEWEST_CLUSTERS:
            warnings.append(kinds.TOO_FEW_TO_CLUSTER(column=column, number=count))
        else:
            method = "cluster"
            notes.append(
                f"The {len(table):,} markets have {count:,} values of {column!r}, and what is not "
                "observed of each is likely to last. So standard errors are clustered by it, and "
                "the intervals of totals allow for the share of each error that lasts."
            )
    groupings: dict[str, Ints] = {}
    if method in ("cluster", "bootstrap"):
        if count < _FEW_CLUSTERS and column is not None:
            warnings.append(kinds.FEW_CLUSTERS(number=count))
        for name, own in codes.items():
            is_new = not any(_are_alike(own, other) for other in groupings.values())
            if 0 < own.max() < len(table) - 1 and is_new:
                groupings[name] = own
    settled = settings.model_copy(update={"standard_errors": method})
    return Dependence(settled, clusters, groupings, notes, warnings)


def _are_alike(first: Ints, second: Ints) -> bool:
    return len(set(zip(first, second, strict=True))) == first.max() + 1 == second.max() + 1
