"""The estimated shares of quality: their table, their sentence, and what a result keeps of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats, Ints
from medmatch_dist.errors import listing
from medmatch_dist.match.data.design import Design
from medmatch_dist.match.inference.warning_kinds import MORE_THAN_QUALITY
from medmatch_dist.match.model.market import Market
from medmatch_dist.match.model.sharing import Sharing
from medmatch_dist.result import Result
from medmatch_dist.stats.shared_variance import Interval, Residuals, SharedVariance, Simulate

KEY = "shared_quality"  # of both the table and the diagnostics
_CLEAR_EXCESS = 3.5  # standard deviations


class SeatedPrograms(NamedTuple):
    """The programs that have seats, in all the estimation's markets in turn.

    Attributes:
        groups: (columns, programs), as in `Market.quality_groups`.
        market: The position of each one's market.
    """

    groups: Ints
    market: Ints

    @classmethod
    def of(cls, markets: Sequence[Market]) -> Self:
        groups = [market.quality_groups[:, market.capacity > 0] for market in markets]
        sizes = [each.shape[1] for each in groups]
        return cls(np.hstack(groups), np.repeat(np.arange(len(markets)), sizes))


def traits(markets: Sequence[Market]) -> Floats:
    """Return (terms, `SeatedPrograms`): along these, an error in the parameters moves a signal.

    A located term is averaged over evenly spaced residents, to keep the time within bounds.
    """
    parts = []
    for market in markets:
        some = np.linspace(0, market.residents - 1, min(market.residents, 1000)).astype(int)
        seated = np.flatnonzero(market.capacity)
        parts.append(market.program_values[:, seated])
        for term in market.layout.located_terms:
            parts[-1][term] = market.term_value(term, some[:, None], seated).mean(axis=0)
    return np.hstack(parts)


def estimate_shares(
    design: Design, regressors: Floats, observed: Floats, simulate: Simulate
) -> SharedVariance:
    """Estimate from a signal of quality, which has a value for each of the `SeatedPrograms`."""
    seated, is_tested = SeatedPrograms.of(design.markets), design.quality_columns.is_tested
    residuals = Residuals(seated.market, regressors)
    return SharedVariance(seated.groups, is_tested, residuals, observed, simulate)


class SavedShares(NamedTuple):
    """Each column's share and its standard error. Both are zero if it was not included.

    Attributes:
        variance: That of quality in the data sets behind the standard errors. It is above 1 if the
            shared effects need more than all of the variance that the estimate gives quality.
    """

    shares: Floats
    errors: Floats
    variance: float

    @classmethod
    def load(cls, diagnostics: Mapping[str, Any], design: Design) -> Self:
        """A result without them, as from a release before 0.8, has none of its quality shared."""
        record, names = diagnostics.get(KEY, {}), design.quality_columns.names
        pairs = [record.get("columns", {}).get(name, [0.0, 0.0]) for name in names]
        shares, errors = np.reshape(pairs, (len(names), 2)).T
        return cls(shares, errors, record.get("variance", 1.0))

    def draws(self, count: int, rng: np.random.Generator) -> Floats:
        """Return (count, columns): shares that the data leave possible.

        A normal draw that passes 0, or a sum of 1, is reflected back.
        """
        drawn = np.abs(self.shares + self.errors * rng.standard_normal((count, len(self.shares))))
        total = np.maximum(drawn.sum(axis=1, keepdims=True), 1e-12)
        return drawn * np.abs(1 - np.abs(1 - total % 2)) / total


def saved_sharing(result: Result, design: Design) -> Sharing:
    """Return the sharing that this result estimated, with which its matches are simulated."""
    return design.quality_columns.sharing(SavedShares.load(result.diagnostics, design).shares)


def with_shares(
    result: Result, design: Design, found: SharedVariance, simulate: Simulate | None = None
) -> Result:
    """Add the table, the record and any warning. `simulate` is for `SharedVariance.interval`."""
    names = design.quality_columns.names
    intervals = [found.interval(column, simulate) for column in range(len(names))]
    groups = SeatedPrograms.of(design.markets).groups
    table = pd.DataFrame(
        {"column": names, "groups": [len(np.unique(g)) for g in groups], "estimate": found.shares}
    ).join(pd.DataFrame(intervals, columns=Interval._fields))
    table["p_value"] = found.p_values
    table["status"] = np.where(found.is_included, "estimated", "not found")
    used = table[found.is_included]
    record = {
        "columns": {row.column: [row.estimate, row.std_error] for row in used.itertuples()},
        "variance": max(float(found.variances.sum()), 1.0),
        "assumption": _assumption(design, table),
    }
    warnings = list(result.warnings)
    if found.excess(simulate) > _CLEAR_EXCESS:
        columns, factor = listing(map(repr, used["column"])), found.variances.sum() ** 0.5
        warnings.append(MORE_THAN_QUALITY(columns=columns, factor=factor))
    return replace(
        result,
        warnings=warnings,
        tables=result.tables | {KEY: table},
        diagnostics=result.diagnostics | {KEY: record},
    )


def _assumption(design: Design, table: pd.DataFrame) -> str:
    """Return what the report says of the sharing, among the model's assumptions."""
    parts, missing = [], []
    for position, row in enumerate(table.to_dict("records")):
        if row["status"] != "estimated":
            missing.append(repr(row["column"]))
            continue
        how = f"is common to programs with the same {row['column']!r}"
        if position == 0 and design.quality_columns.has_program:
            how = "stays with a program from one market to another"
        limits = f"95% interval {row['lower']:.0%} to {row['upper']:.0%}"
        parts.append(f"{row['estimate']:.0%} {how} ({limits})")
    sentences = ["That quality is drawn afresh for each program in each market."]
    if parts:
        sentences = [
            f"Of that quality's variance, an estimated {', and '.join(parts)}. The rest is drawn "
            "afresh for each program in each market. All errors and intervals allow for this."
        ]
    if missing:
        sentences.append(f"A test found no sharing by {listing(missing)}, so none is assumed.")
    return " ".join(sentences)
