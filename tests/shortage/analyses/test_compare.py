"""The estimators side by side, and their forecasts out of sample."""

import numpy as np
import pytest
from scipy import stats
from statsmodels.api import OLS

from tests.shortage import endogenous_wages
from tests.shortage.small_example import TABLE, fit, problem

pytestmark = pytest.mark.xdist_group("shortage")


def test_models_side_by_side_and_out_of_sample(fitted):
    tables = problem(starts=1).analyze("compare", holdout="year == 2013", serial=True).tables
    wide = tables["compare"].set_index("name")
    assert list(wide) == ["2sls", "3sls", "maddala_nelson", "indicator wants_to_hire"]
    np.testing.assert_allclose(wide["indicator wants_to_hire"], fitted.parameters.estimate)
    b = fit(TABLE.query("year == 2007"), starts=1).parameters.estimate
    later = TABLE.query("year == 2013")
    sides = [
        sum(
            value * (1 if "Intercept" in name else later.eval(name.split(":")[1]))
            for name, value in b.filter(regex=f"^{side}:").items()
        )
        for side in ("demand", "supply")
    ]
    error, row = np.minimum(*sides) - later.fte, tables["compare_forecasts"].iloc[1]
    assert (row.mean_absolute_bias, row.mspe) == pytest.approx(
        (error.abs().mean(), (error**2).mean())
    )


def test_forecasts_use_the_first_stage_of_the_other_markets_and_the_mean_of_the_lesser():
    found = endogenous_wages.problem(True).analyze(
        "compare", models=["maddala_nelson"], holdout="year == 1", serial=True
    )
    early, late = (
        endogenous_wages.TABLE[endogenous_wages.TABLE.year == year].assign(one=1.0)
        for year in (0, 1)
    )
    b = endogenous_wages.problem(True, early).fit(serial=True).parameters.estimate.to_numpy()
    terms, wage = ["one", "x", "z", "v"], np.log(late.wage)
    residual = wage - OLS(np.log(early.wage), early[terms]).fit().predict(late[terms])
    demand = b[0] + b[1] * wage + b[2] * late.x + b[9] * residual
    supply = b[3] + b[4] * wage + b[5] * late.z + b[6] * late.v + b[10] * residual
    grid = np.linspace(-20, 60, 1601)[:, None]
    survival = stats.norm.sf(grid, demand, b[7]) * stats.norm.sf(grid, supply, b[8])
    error = -20 + np.trapezoid(survival, grid, axis=0) - late.fte
    row = found.tables["compare_forecasts"].iloc[0]
    assert row.bias == pytest.approx((np.minimum(demand, supply) - late.fte).mean())
    assert row.expectation_bias == pytest.approx(error.mean(), abs=1e-6)
    assert row.expectation_mspe == pytest.approx((error**2).mean())
