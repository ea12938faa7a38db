"""Bias and coverage of the first stages and of totals in people, on synthetic markets.

Each data set has 500 markets with an indicator, and is fitted from one start with Hessian standard
errors. The wage is exogenous, or its own shock moves both sides, or it reacts to the shocks of
demand and supply. The last leaves those shocks correlated once the wage's residual is allowed for,
which breaks an assumption of the control function.
"""

import argparse

import numpy as np
import pandas as pd

from medmatch_dist.shortage import Estimate, Problem, Spec

MARKETS = 500
FIRST_STAGES = {
    "exogenous": [True, "fitted"],
    "shared shock": [False, True],
    "reacting": [True],
    "in logs": [True],
}


def markets(design, seed):
    """The table, the true excess in people, and the true elasticity of demand."""
    rng = np.random.default_rng(seed)
    x, z, shock, demand_error, supply_error, noise = rng.normal(size=(6, MARKETS))
    if design == "reacting":
        shock = np.sqrt(0.5) * shock + 0.5 * (demand_error - supply_error)
    elif design != "exogenous":
        demand_error, supply_error = demand_error + 0.8 * shock, supply_error - 0.6 * shock
    log_wage = 0.12 * x - 0.12 * z + 0.15 * shock
    demand = 215 - 120 * log_wage + 30 * x + 15 * demand_error
    supply = 200 + 70 * log_wage + 30 * z + 15 * supply_error
    table = pd.DataFrame({"x": x, "z": z, "wage": np.exp(5 + log_wage)})
    table["hiring"] = 0.5 + 0.004 * (demand - supply) + 0.1 * noise
    if design == "in logs":
        demand, supply = np.exp(demand / 100), np.exp(supply / 100)
    table["fte"] = np.minimum(demand, supply)
    elasticity = -1.2 if design == "in logs" else -120 / table.fte.mean()
    return table, (demand - supply).sum(), elasticity


def one_fit(design, first_stage, seed):
    table, excess, elasticity = markets(design, seed)
    spec = Spec(
        quantity="log(fte)" if design == "in logs" else "fte",
        demand="log(wage) + x",
        supply="log(wage) + z",
        indicators=["hiring"],
        first_stage=first_stage,
    )
    result = Problem(table, spec, estimate=Estimate(starts=1)).fit(serial=True)
    total, demand = result.tables["totals"].iloc[-1], result.tables["elasticities"].iloc[0]
    names = ["excess_demand", "lower", "upper"]
    if design == "in logs":
        names = ["excess_people", "people_lower", "people_upper"]
    found, lower, upper = total[names]
    error = demand.estimate - elasticity
    codes = {warning.code for warning in result.warnings}
    return {
        "elasticity": elasticity,
        "its bias": error,
        "its coverage": 100.0 * (abs(error) < 1.959964 * demand.std_error),
        "total": excess,
        "total's bias": found - excess,
        "total's coverage": 100.0 * (lower < excess < upper),
        "scale warning": 100.0 * ("shortage-wrong-scale" in codes),
        "reaction warning": 100.0 * ("shortage-correlated-errors" in codes),
        "cluster warning": 100.0 * ("shortage-dependent-errors" in codes),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="seeds 1 to this")
    parser.add_argument("--designs", nargs="+", choices=FIRST_STAGES, default=list(FIRST_STAGES))
    arguments = parser.parse_args()
    seeds = range(1, arguments.seeds + 1)
    for design in arguments.designs:
        for first_stage in FIRST_STAGES[design]:
            means = pd.DataFrame([one_fit(design, first_stage, seed) for seed in seeds]).mean()
            print(f"{design}, first_stage = {first_stage}:", means.round(3).to_dict(), flush=True)


if __name__ == "__main__":
    main()
