"""The first stage for wages, and the control function that it gives."""

import numpy as np
import pytest
from statsmodels.api import OLS

from tests.shortage.endogenous_wages import (
    INSTRUMENTS,
    TABLE,
    WAGE,
    fit,
    make_markets,
    problem,
)

pytestmark = pytest.mark.xdist_group("shortage")


@pytest.mark.parametrize("errors", ["hessian", "cluster"])
def test_the_first_stage_agrees_with_statsmodels(errors):
    options = {"cov_type": "cluster", "cov_kwds": {"groups": TABLE.market}}
    theirs = OLS(WAGE, INSTRUMENTS).fit(**options if errors == "cluster" else {})
    tables = fit(True, errors).tables
    np.testing.assert_allclose(tables["first_stage"].std_error, np.roll(theirs.bse, -1))
    tests = [theirs.f_test(np.eye(4)[rows]).fvalue for rows in ([2, 3], [1])]
    np.testing.assert_allclose(tables["first_stage_tests"].f_statistic, tests)


@pytest.mark.parametrize("is_exogenous", [True, False])
def test_the_control_function_recovers_the_truth(is_exogenous):
    table = make_markets(3000)
    if is_exogenous:
        rng, wage = np.random.default_rng(1), np.log(table.wage)
        demand = 21 - 12 * wage + 3 * table.x + 1.5 * rng.normal(size=3000)
        supply = 20 + 7 * wage + 3 * table.z + table.v + 1.5 * rng.normal(size=3000)
        table = table.assign(fte=np.minimum(demand, supply), excess=demand - supply)
    result = problem(True, table).fit(serial=True)
    controls = [0, 0] if is_exogenous else [1.5 / 0.15, -1 / 0.15]
    found, total = result.parameters, result.tables["totals"].iloc[-1]
    truth = [21, -12, 3, 20, 7, 3, 1, 1.5, 1.5, *controls]
    assert ((found.estimate - truth) / found.std_error).abs().max() < 3 and not result.warnings
    assert abs(total.excess_demand - table.excess.sum()) < 3 * total.std_error
    assert list(found.index[-2:]) == ["demand:control(log(wage))", "supply:control(log(wage))"]


@pytest.mark.parametrize(
    ("demand", "supply", "control"),
    [
        ("wage + x", "wage + wage:v + z + v", "wage"),
        ("wage + x", "log(wage) + z", "log(wage)"),
        ("sqrt(wage) + x", "z", "sqrt(wage)"),
    ],
)
def test_there_is_one_control_however_the_wage_enters(demand, supply, control):
    names = problem(True, spec={"demand": demand, "supply": supply}).parameter_names
    assert [n for n in names if "control" in n] == [
        f"{side}:control({control})" for side in ("demand", "supply")
    ]
