"""Observed figures beside their simulations, and the warning when `fit` finds them far apart."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from medmatch_dist.arrays import Floats
from medmatch_dist.errors import listing
from medmatch_dist.match.analyses import warning_kinds as kinds
from medmatch_dist.match.analyses.context import MatchContext
from medmatch_dist.stats.outlying import cautious_gaps, gap_limit
from medmatch_dist.warning import CodedWarning

ROUNDING = 1e-10  # a difference below this share of a figure's size is rounding error
CAUTIOUS = "cautious_gap"  # a column that the warning reads, and that no result holds
_NAMED = 6
_REJECTED = 0.01  # the p-value of the overidentification test


class Comparer(NamedTuple):
    """Compares the figures of one sample of markets.

    Attributes:
        draws: The number of simulations at the parameters themselves.
        allows_for_error: Whether a miss must also stand out from the estimate's own error.
        widening: What multiplies a standard deviation for that, if no draws of the parameters do.
    """

    draws: int
    allows_for_error: bool
    widening: float

    @classmethod
    def of(cls, context: MatchContext, is_in_sample: bool, relative_size: float) -> Self:
        """`relative_size` is the sample's number of residents over the estimation's.

        In sample, the error of an efficient estimate only narrows the gaps. Simulated moments can
        overstate the scale of utility, and the simulations then vary too little. So their error is
        allowed for too, unless the test of fit, which is free of that fault, rejects the model.
        """
        if not context.is_estimate:
            return cls(context.draws, False, 1.0)
        if not is_in_sample:
            return cls(context.draws, True, float(np.sqrt(1 + relative_size)))
        test = context.result.tables.get("overidentification")
        is_rejected = test is not None and test["p_value"].item() < _REJECTED
        return cls(context.draws, context.model.estimator.has_weak_scale and not is_rejected, 1.0)

    def table(
        self,
        labels: Mapping[str, object],
        stack: Floats,
        size: Floats | float,
        least_sd: Floats | float = 0.0,
        draws_parameters: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the observed figures beside their simulations.

        Args:
            labels: The columns that say what each figure is.
            stack: The observed figures, then the draws at the parameters themselves, and then those
                at draws of the parameters, if there are any.
            size: The figures' typical size. One whose simulations differ only by rounding, relative
                to that, has no gap.
            least_sd: For the warning, a floor for each figure's standard deviation.
            draws_parameters: Whether the table shows the simulations at draws of the parameters.
        """
        observed, fixed, last = stack[0], stack[1 : self.draws + 1], stack[-self.draws :]
        draws = pd.DataFrame(last if draws_parameters else fixed)
        table = pd.DataFrame(labels).assign(
            observed=observed,
            simulated=draws.mean(),
            sd=draws.std(),
            lower=draws.quantile(0.05),
            upper=draws.quantile(0.95),
        )
        varies = table["sd"] > ROUNDING * np.maximum(table["simulated"].abs(), size)
        cautious = cautious_gaps(observed, draws.to_numpy(), least_sd)
        if self.allows_for_error and len(stack) > self.draws + 1:
            cautious = np.minimum(cautious, cautious_gaps(observed, last, least_sd))
        elif self.allows_for_error:
            cautious = cautious / self.widening
        return table.assign(
            gap=(table["observed"] - table["simulated"]) / table["sd"].where(varies),
            **{CAUTIOUS: np.where(varies | (least_sd > 0), cautious, np.nan)},
        )


def overview(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """For each sample and table, give the share of observed figures inside their 90% bands."""
    rows = []
    for name, table in tables.items():
        for sample, part in table.dropna(subset="gap").groupby("sample", sort=False):
            slack = ROUNDING * part["sd"]  # a count is often exactly at the end of its band
            inside = part["observed"].between(part["lower"] - slack, part["upper"] + slack).mean()
            rows.append((sample, name, len(part), inside, np.sqrt((part["gap"] ** 2).mean())))
    return pd.DataFrame(rows, columns=["sample", "figures", "count", "share_inside", "rms_gap"])


def miss_warnings(
    sample: str, tables: Mapping[str, pd.DataFrame], context: MatchContext
) -> Iterator[CodedWarning]:
    """Name the figures of one sample that chance does not explain, the furthest first.

    A large gap that it can explain gets a note. No figure is quoted, since ``min_cell`` may hide
    its row.
    """
    gaps = [
        (row[CAUTIOUS], _figure_name(kind, row))
        for kind, table in tables.items()
        for row in table.dropna(subset=CAUTIOUS).to_dict("records")
    ]
    limit = gap_limit(len(gaps), context.draws)
    missed = [name for gap, name in sorted(gaps, reverse=True) if gap > limit]
    if not missed:
        if any((table["gap"].abs() > limit).any() for table in tables.values()):
            context.notes.append(
                f"Some gaps ({sample}) exceed {limit:.1f}, but long tails or the estimate's own "
                "error could explain them, so they do not show that the model is wrong."
            )
        return
    if_estimated = "none" if sample == "in sample" else "other markets"
    yield kinds.NOT_REPRODUCED(
        sample=sample,
        missed=len(missed),
        count=len(gaps),
        limit=limit,
        figures=listing(missed, _NAMED),
        first_cause=if_estimated if context.is_estimate else "given",
        causes="; ".join(context.model.estimator.misfit_causes(context)),
    )


def _figure_name(kind: str, row: Mapping[str, object]) -> str:
    if kind == "moments":
        return f"the moment {row['name']}"
    if kind == "regressions":
        return f"the slope of {row['outcome']} on {row['term']}"
    if kind == "pairs":
        return f"the mean of {row['term']} in market {row['market']}"
    category = f" ({row['category']})" if "category" in row else ""
    where = f"bin {row['bin']}{category} of market {row['market']}"
    return f"the share unmatched in {where}" if kind == "unmatched" else f"the quality in {where}"
