"""Coverage with correlated errors of demand and supply, and the cost of ignoring the correlation.

Each data set has 300 markets. It is estimated with its indicator and without, from 4 starts and
with Hessian standard errors. If its errors are correlated, the independent model is run too.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.shortage import Estimate, Problem, Spec
from medmatch_dist.shortage.estimation.estimator import NoInteriorMaximum
from medmatch_dist.stats.normal import NORMAL_95
from tests.shortage.correlated_errors import SPEC, simulate

CORRELATION = "correlation:demand_supply"


def one_fit(seed, correlation, indicators, is_correlated):
    table, truth, excess = simulate(seed, correlation)
    spec = Spec(**SPEC | {"indicators": indicators, "correlated_errors": is_correlated})
    model = "correlated" if is_correlated else "independent"
    row = {"correlation": correlation, "indicator": bool(indicators), "model": model}
    try:
        result = Problem(table, spec, estimate=Estimate(starts=4), seed=seed).fit(serial=True)
    except NoInteriorMaximum:
        return row | {"failed": 100.0}
    found, total = result.parameters, result.tables["totals"].iloc[-1]
    error = found.estimate - truth[found.index]
    is_covered = error.abs() < NORMAL_95 * found.std_error  # false for a correlation at its bound
    row |= {
        "failed": 0.0,
        "others covered": 100 * is_covered.drop(CORRELATION, errors="ignore").mean(),
        "total covered": 100.0 * (total.lower < excess.sum() < total.upper),
        "total, rmse": (total.excess_demand - excess.sum()) ** 2,
    }
    if is_correlated:
        row |= {
            "its bias": error[CORRELATION],
            "its rmse": error[CORRELATION] ** 2,
            "it is covered": 100.0 * is_covered[CORRELATION],
            "at bound": 100.0 * (found.status[CORRELATION] == "at bound"),
            "test rejects": 100.0 * (result.tables["correlation_test"].p_value[0] < 0.05),
        }
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="seeds 1 to this")
    rows = [
        one_fit(seed, correlation, indicators, is_correlated)
        for seed in range(1, parser.parse_args().seeds + 1)
        for correlation in (-0.6, 0.0, 0.6)
        for indicators in (["hiring"], [])
        for is_correlated in (True, False)
        if is_correlated or correlation
    ]
    means = pd.DataFrame(rows).groupby(["indicator", "correlation", "model"]).mean()
    squares = means.filter(like="rmse").columns
    means[squares] = np.sqrt(means[squares])
    print(means.round(2).to_string())


if __name__ == "__main__":
    main()
