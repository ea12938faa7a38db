"""How often the shortage model's default intervals hold the truth when the same regions recur.

The designs are those of tests/shortage/panel.py, with 5 starts. A name gives the regions and years.
"""

import numpy as np
import pandas as pd

from benchmarks.accuracy import studies
from tests.shortage.panel import TRUTH, panel

DESIGNS = {
    "60 by 5": {"fading": 0.5},
    "60 by 5, nothing lasts": {"lasting": 0.0},
    "60 by 2": {"years": 2, "fading": 0.5},
    "100 by 6": {"regions": 100, "years": 6, "lasting": 0.8},
    "100 by 6, nothing lasts": {"regions": 100, "years": 6, "lasting": 0.0},
    "25 by 10": {"regions": 25, "years": 10, "lasting": 0.5},
    "only demand's lasts": {"regions": 100, "lasting": (0.8, 0.0, 0.0)},
    "30 states": {"regions": 300, "years": 3, "lasting": 0.4, "by_state": 0.3},
}


def totals(name, table, truth):
    """One row for all these totals. Its truth is zero, and its estimate their mean error."""
    table = table.set_index("group").rename(columns={"excess_demand": "estimate"})
    rows = studies.intervals("totals", table, truth)
    row = rows[["covered", "width"]].mean().to_dict()
    return pd.DataFrame([row]).assign(
        kind="totals", name=name, estimate=np.mean(rows.estimate - rows.truth)
    )


def one_data_set(design, seed):
    made = panel(seed + 1000 * list(DESIGNS).index(design), **DESIGNS[design])
    problem = made.problem(**{"cluster": "state"} if "by_state" in DESIGNS[design] else {})
    result = problem.fit(serial=True)
    yield studies.intervals("parameters", result.parameters, TRUTH)
    errors = result.tables["standard_errors"].set_index("name")
    by_hessian = result.parameters.assign(std_error=errors.hessian)
    yield (
        studies.intervals("by the Hessian", by_hessian, TRUTH)
        .groupby("kind", as_index=False)[["covered"]]
        .mean()
        .assign(name="parameters", width=(errors.hessian / errors.cluster).mean())
    )
    yield totals("all", result.tables["totals"], {"all": made.excess.sum()})
    for column in "year", "market", "state":
        truth = made.excess.groupby(f"{column} " + made.markets[column].astype(str)).sum()
        table = problem.analyze("groups", result, by=[column], serial=True).tables["groups"]
        yield totals(f"by {column}", table, truth)
    shares = result.tables["lasting_shares"].rename(columns={"share": "estimate"})
    yield shares.assign(kind="shares", name=shares.column + ", " + shares.error)
    yield studies.warnings(result)


if __name__ == "__main__":
    pooled = ["parameters", "totals"]
    studies.main(__doc__, DESIGNS, one_data_set, pooled, "runs/shortage-panels.csv")
